"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), for any state-space model."""

from rtjax.inference.pmmh.engine import PMMH

__all__ = ["PMMH"]
