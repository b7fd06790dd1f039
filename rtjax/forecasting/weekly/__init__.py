"""Forecasts of many regions' weekly totals. Each can be made at every earlier week too, and is judged by those."""
