"""Stochastic SIR whose rates move on grids (Gaglione et al. 2020, doi:10.1109/ACCESS.2020.3019922)."""

from rtjax.models.switching_sir.model import SwitchingSIR

__all__ = ["SwitchingSIR"]
