"""Scores, backtests and model comparison."""
