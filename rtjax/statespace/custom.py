"""Lets a user's own four functions be fitted like a built-in model."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import VALUE_ROLES, Needs, Observations
from rtjax.data.series.daily import by_day, refuse_negative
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

    def _observed(self) -> dict[str, sites.Site]:
        """In the engines' precision: JAX 0.12 can fail on a model's NumPy constant that it has met in the other."""
        day = Day(np.int32(0), np.int32(0), np.True_)
        with jax.enable_x64(True):
            params = sites.call(self.model.prior, draw=sites.placeholder).value
            state: PyTree = sites.call(self.model.initial, params, draw=sites.placeholder).value
            state = sites.call(self.model.transition, params, state, day, draw=sites.placeholder).value
            return sites.observe(self.model, params, state, day, {}).sites

    @property
    def needs(self) -> Needs:
        roles = tuple(self._observed())
        if not roles or set(roles) - set(VALUE_ROLES):
            raise InputError(
                f"{type(self.model).__name__}.observe samples {', '.join(roles) or 'nothing'}. "
                f"Name each of its sites after the column role that it explains: {', '.join(VALUE_ROLES)}."
            )
        return Needs(required=roles, levels=getattr(self.model, "levels", ("active", "recovered")))

    def bind(self, observations: Observations, horizon: int) -> Problem:
        days = np.arange(observations.first_day, observations.last_day + horizon + 1)
        calendar, levels = observations.calendar, self.needs.levels
        rows, starts = {}, np.ones(len(days), bool)
        for role, site in self._observed().items():
            counts = observations.counts(role)
            if site.distribution.support.is_discrete:
                refuse_negative(observations, role, counts)
            rows[role] = by_day(counts, calendar, days)
            if role not in levels:
                starts &= rows[role].span == 1
        inputs = Day(np.arange(len(days)), calendar.weekday(days), starts)
        series = Series(inputs, {r: own.value for r, own in rows.items()}, {r: own.seen for r, own in rows.items()})

        def finish(posterior: Posterior) -> Posterior:
            """Leaves out the running sums within a row."""
            counted = (role for role in rows if role in posterior.series and role not in levels)
            whole = {role: np.where(rows[role].shown, posterior.series[role], np.nan) for role in counted}
            return replace(posterior, series=posterior.series | whole)

        return Problem(self, series, days, len(days) - horizon, calendar, finish)
