"""State-space models written once, and what effect handlers derive from them. Shared by models and engines."""

from rtjax.statespace.counts import EulerMultinomial
from rtjax.statespace.days import Day, Moment
from rtjax.statespace.density import Density
from rtjax.statespace.protocol import EFFECT, SEARCH, History, Problem, StateSpaceModel
from rtjax.statespace.short_steps import substeps

__all__ = [
    "EFFECT",
    "SEARCH",
    "Day",
    "Density",
    "EulerMultinomial",
    "History",
    "Moment",
    "Problem",
    "StateSpaceModel",
    "substeps",
]
