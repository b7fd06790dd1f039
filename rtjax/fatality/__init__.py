"""``rtjax.severity``: how many cases die, from counts of cases and deaths."""
