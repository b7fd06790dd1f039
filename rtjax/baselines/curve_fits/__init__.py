"""Deterministic models with constant rates, fitted by least squares: the comparisons of Gaglione et al. (2020)."""

from rtjax.baselines.curve_fits.fits import GSEIRFit, SIRFit

__all__ = ["GSEIRFit", "SIRFit"]
