"""What a fit found, as plain data: its tables, figures, report and files. Nothing here runs a model."""
