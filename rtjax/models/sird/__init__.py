"""The SIRD model with Rt as part of the state: with learned noise, or as Hasan et al. (2021) filter it."""

from rtjax.models.sird.model import SIRD

__all__ = ["SIRD"]
