"""Forecasts as a file that a forecast hub accepts, by the rules in the hub's ``tasks.json``."""
