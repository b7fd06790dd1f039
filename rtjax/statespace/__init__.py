"""State-space models written once, and what effect handlers derive from them. Shared by models and engines."""

from rtjax.statespace.custom import Day
from rtjax.statespace.protocol import EFFECT, SEARCH, History, StateSpaceModel

__all__ = ["EFFECT", "SEARCH", "Day", "History", "StateSpaceModel"]
