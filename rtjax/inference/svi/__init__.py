"""Stochastic variational inference for models with discrete transitions (Wilder, Mina and Tambe 2020)."""

from rtjax.inference.svi.engine import SVI

__all__ = ["SVI"]
