"""The time between two events of a case, such as onset and report, fitted to pairs of dates."""
