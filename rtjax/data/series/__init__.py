"""From a column of values to rows of counts, each covering known days."""
