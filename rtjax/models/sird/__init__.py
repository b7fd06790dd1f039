"""The augmented SIRD model of Hasan et al. (2021), with Rt as part of the state."""

from rtjax.models.sird.model import SIRD

__all__ = ["SIRD"]
