"""Lets a user's own four functions be fitted like a built-in model."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from rtjax.data.observations import VALUE_ROLES, Needs, Observations
from rtjax.errors import InputError
from rtjax.statespace import sites
from rtjax.statespace.protocol import Problem, PyTree, Series, StateSpaceModel


class Day(NamedTuple):
    """The ``inputs`` of a user's model, which takes one step a day."""

    index: Any
    """0 on the first day of the data."""
    weekday: Any
    """0 for Monday to 6 for Sunday."""
    starts_row: Any
    """True on the first day that a row covers: the day on which to empty a running sum, for weekly data."""


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Custom:
    """A ``StateSpaceModel`` as a ``Model``. The sites of its ``observe`` name the columns that it reads."""

    model: StateSpaceModel
    engines: ClassVar[tuple[str, ...]] = ("pmmh", "laplace", "nuts", "particle", "kdpf", "ekf", "mixture", "svi")

    def __getattr__(self, name: str) -> Any:
        # The four functions, and any faster form that the model offers to an engine.
        if name.startswith("__") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    @property
    def needs(self) -> Needs:
        day = Day(np.int32(0), np.int32(0), np.True_)
        params = sites.call(self.model.prior, draw=sites.placeholder).value
        state: PyTree = sites.call(self.model.initial, params, draw=sites.placeholder).value
        state = sites.call(self.model.transition, params, state, day, draw=sites.placeholder).value
        roles = tuple(sites.observe(self.model, params, state, day, {}).sites)
        if not roles or set(roles) - set(VALUE_ROLES):
            raise InputError(
                f"{type(self.model).__name__}.observe samples {', '.join(roles) or 'nothing'}. "
                f"Name each of its sites after the column role that it explains: {', '.join(VALUE_ROLES)}."
            )
        return Needs(required=roles, levels=getattr(self.model, "levels", ("active", "recovered")))

    def bind(self, observations: Observations, horizon: int) -> Problem:
        days = np.arange(observations.first_day, observations.last_day + horizon + 1)
        observed, mask = {}, {}
        starts = np.zeros(len(days), bool)
        for role in observations.roles:
            counts = observations.counts(role)
            observed[role], mask[role] = np.ones(len(days)), np.zeros(len(days), bool)
            observed[role][counts.day - days[0]], mask[role][counts.day - days[0]] = counts.value, True
            starts[counts.day - counts.span + 1 - days[0]] = True
            starts[counts.day[-1] + 1 - days[0] :: counts.span[-1]] = True
        inputs = Day(np.arange(len(days)), observations.calendar.weekday(days), starts)
        return Problem(self, Series(inputs, observed, mask), days, len(days) - horizon, observations.calendar)
