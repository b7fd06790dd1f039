"""The stage after a fit: a forecaster says how Rt goes on, and the infections follow from that. It is all NumPy."""
