"""Lets a user's own four functions be fitted like a built-in model."""

import numbers
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import RESERVED, TIME_UNITS, Needs, Observations
from rtjax.data.role_table import VALUE_ROLES
from rtjax.errors import InputError, Notice
from rtjax.statespace import dependence, lookups, own_data, sites, statements
from rtjax.statespace.days import Day, at_start, check_index, covariate
from rtjax.statespace.protocol import Problem, PyTree, Series, StateSpaceModel


class _Elementwise(Messenger):
    """Undoes ``to_event`` at the sites of the data, so that any one group can be missing."""

    def process_message(self, msg: dict[str, Any]) -> None:
        while msg["type"] == "sample" and not statements.is_term(msg) and isinstance(msg["fn"], dist.Independent):
            msg["fn"] = msg["fn"].base_dist


class _Traced(NamedTuple):
    """One step of the model, with made-up values."""

    state: PyTree
    day: Day
    observed: dict[str, own_data.Observed]
    read: Day
    """For each field, whether the model may use it."""


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Custom:
    """A ``StateSpaceModel`` as a ``Model``. The sites of its ``observe`` name the columns that it reads."""

    model: StateSpaceModel
    _lookups: dict[tuple[int, bytes], list[lookups.Lookup]] = field(default_factory=dict, repr=False)
    engines: ClassVar[tuple[str, ...]] = ("pmmh", "laplace", "nuts", "particle", "kdpf", "ekf", "mixture", "svi")

    def __getattr__(self, name: str) -> Any:
        # The four functions, and any faster form that the model offers to an engine.
        if name.startswith("__") or name == "model":
            raise AttributeError(name)
        if hasattr(type(self), name):  # Python comes here when a property fails with an AttributeError of the model's
            return getattr(type(self), name).__get__(self, type(self))
        return getattr(self.model, name)

    def __reduce__(self) -> tuple[type, tuple[StateSpaceModel]]:
        return Custom, (self.model,)

    def observe(self, params: PyTree, state: PyTree, inputs: PyTree) -> None:
        with _Elementwise():
            self.model.observe(params, state, inputs)

    def _names(self, attribute: str) -> tuple[str, ...]:
        """A list of names. A model may well keep its own arrays under such an attribute, and those are ignored."""
        value = getattr(self.model, attribute, ())
        value = (value,) if isinstance(value, str) else value
        return tuple(value) if isinstance(value, list | tuple) and all(isinstance(v, str) for v in value) else ()

    @cached_property
    def _traced(self) -> _Traced:
        """In the engines' precision: JAX 0.12 can fail on a model's NumPy constant that it has met in the other."""
        by_group, groups, name = self._names("group_covariates"), self._names("groups"), type(self.model).__name__
        if by_group and not groups:
            raise InputError(f'{name} has group_covariates, so list its groups in order, like groups = ("a", "b").')
        observed: dict[str, own_data.Observed] = {}
        values: dict[str, np.ndarray] = {name: np.ones(()) for name in self._names("covariates")}
        values |= {name: np.ones(len(groups)) for name in by_group}
        if unknown := [name for name in self._names("interpolated") if name not in values]:
            raise InputError(f"{name}.interpolated has {unknown[0]!r}. List that in its covariates too.")
        values |= {at_start(name): values[name] for name in self._names("interpolated")}
        day = Day(np.int64(0), np.int64(0), np.True_, np.ones(()), np.ones(()), values)

        def step(day: Day) -> PyTree:
            day = day._replace(covariates=_Covariates(day.covariates))
            moved = sites.call(self.model.transition, params, state, day, draw=sites.placeholder).value
            seen = sites.observe(self, params, moved, day, {}).sites
            observed.update({name: own_data.Observed.of(site.distribution) for name, site in seen.items()})
            return dependence.whole_step(self, params, state, day)

        with jax.enable_x64(True):
            params = sites.call(self.model.prior, draw=sites.placeholder).value
            state = sites.call(self.model.initial, params, draw=sites.placeholder).value
            return _Traced(state, day, observed, dependence.used(step, day)[0])

    @property
    def observed(self) -> dict[str, own_data.Observed]:
        """The sites of ``observe``."""
        return self._traced.observed

    @property
    def group_labels(self) -> tuple[str, ...]:
        """As the model lists them, or else numbers."""
        return self._names("groups") or tuple(str(n + 1) for n in range(own_data.group_count(self.observed)))

    @cached_property
    def needs(self) -> Needs:
        observed, name, unit = self.observed, type(self.model).__name__, getattr(self.model, "time_unit", None)
        if not observed:
            raise InputError(
                f"{name}.observe samples nothing from the data. Give it a site without obs=, named after each column "
                "that it explains."
            )
        if taken := [site for site in observed if site in RESERVED]:
            raise InputError(f"{name}.observe samples {taken[0]!r}, a name that rtjax uses. Give the site another.")
        if not (unit is None or unit in TIME_UNITS or (isinstance(unit, numbers.Real) and 0 < float(unit) < np.inf)):
            raise InputError(f"{name}.time_unit cannot be {unit!r:.40}. Give {', '.join(TIME_UNITS)} or a number.")
        roles, read = tuple(site for site in observed if site in VALUE_ROLES), self._traced.read
        return Needs(
            required=(
                *roles,
                *(["group"] if own_data.group_count(observed) > 1 or self._names("group_covariates") else []),
            ),
            levels=getattr(self.model, "levels", ("active", "recovered")),
            own=True,
            measured=tuple(site for site in observed if site not in roles),
            covariates=(*self._names("covariates"), *self._names("group_covariates")),
            time_unit=unit,
            daily=bool(roles or read.starts_row or read.weekday),
        )

    def bind(self, observations: Observations, horizon: int) -> Problem:
        calendar, read, start = observations.calendar, self._traced.read, getattr(self.model, "initial_time", None)
        days = np.arange(own_data.first_step(observations, start), observations.last_day + horizon + 1)
        groups = own_data.groups_of(observations, self.observed, self._names("groups"))
        rows = own_data.lay_out(observations, self.observed, self.needs, groups, days, read.starts_row)
        covariates: dict[str, np.ndarray] = {}
        for name in (*self._names("covariates"), *self._names("group_covariates")):
            own = groups if name in self._names("group_covariates") else ()
            covariates |= covariate(observations, name, own, days, name in self._names("interpolated"))
        times = calendar.times(np.append(days[0] - 1, days))
        inputs = Day(
            np.arange(len(days)),
            calendar.weekday(days),
            rows.starts,
            times[1:] if read.time else None,
            np.diff(times) if read.dt else None,
            covariates or None,
        )
        notices = rows.notices
        if read.index:
            skipped = 0 if start is not None else observations.skipped
            notices += check_index(partial(self._looked_up, len(days) - horizon), observations, days, skipped)
        finish = partial(_finish, rows.shown, groups, notices)
        series = Series(inputs, rows.observed, rows.mask)
        return Problem(self, series, days, len(days) - horizon, calendar, finish, notices)

    def _looked_up(self, fitted: int, indices: np.ndarray) -> list[lookups.Lookup]:
        state, day = self._traced[:2]

        def step(index: jax.Array, drawn: dict, state: PyTree, day: Day) -> PyTree:
            params = sites.call(self.model.prior, draw=sites.given(drawn)).value
            return dependence.whole_step(self, params, state, day._replace(index=index), index < fitted)

        if (key := (fitted, indices.tobytes())) not in self._lookups:
            with jax.enable_x64(True):
                drawn = {n: s.value for n, s in sites.call(self.model.prior, draw=sites.placeholder).sites.items()}
                self._lookups[key] = lookups.find(step, indices, drawn, state, day)
        return self._lookups[key]


class _Covariates(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise InputError(f'The model reads day.covariates[{name!r}]. List that column in it: covariates = ("{name}",).')


def _finish(
    shown: dict[str, np.ndarray], groups: tuple[str, ...], notices: tuple[Notice, ...], posterior: Posterior
) -> Posterior:
    """Leaves out the running sums within a row."""
    whole = {
        name: np.where(at, posterior.series[name], np.nan) for name, at in shown.items() if name in posterior.series
    }
    return replace(posterior, series=posterior.series | whole, groups=groups).noting(*notices)
