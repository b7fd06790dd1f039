"""The things that a user does with one series: fit, load, update and simulate."""
