"""What a table's columns mean: their roles, their numbers and dates, and the tables that settings name."""
