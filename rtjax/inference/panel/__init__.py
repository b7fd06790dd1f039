"""Kernels for a panel: independent units of one model, some of whose parameters are shared."""
