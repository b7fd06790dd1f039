"""A user's own signal: any measurement whose distribution depends on the delayed infections."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from rtjax.contracts.posterior import Posterior
from rtjax.core.pytrees import derived, pytree
from rtjax.data.role_table import RANGE_ROLES
from rtjax.data.series.daily import by_day
from rtjax.epidemiology.durations import Duration
from rtjax.errors import InputError
from rtjax.models import branching
from rtjax.models.renewal.onward import Flat, flat, restored
from rtjax.models.renewal.own_process import TAKEN
from rtjax.models.renewal.signals.ahead import NONE_LEFT, Ahead, Later, by_row
from rtjax.models.renewal.signals.base import ANCHOR, Context, Fitted, Layout, Outbreak, Signal, Start, Today
from rtjax.models.renewal.signals.counts import check_own_name
from rtjax.statespace import generative, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import History, PyTree


class OwnState(NamedTuple):
    row: History  # the delayed infections of the current row so far
    own: PyTree


@dataclass(frozen=True, kw_only=True)
class OwnRows(Layout):
    """Its ``inputs`` are the days of each row so far."""

    shown: Bool[np.ndarray, " step"]


@dataclass(frozen=True, eq=False)
class Code:
    """It holds a copy, so that compiled code cannot outlive a change to the user's object."""

    signal: Any

    @property
    def name(self) -> str:
        return type(self.signal).__name__

    def initial(self, params: PyTree) -> PyTree:
        return _floats(self.signal.initial(params)) if hasattr(self.signal, "initial") else None

    def transition(self, params: PyTree, state: PyTree) -> PyTree:
        return _floats(self.signal.transition(params, state)) if hasattr(self.signal, "transition") else state

    @cached_property
    def tried(self) -> tuple[dist.Distribution, tuple[str, ...]]:
        """A likelihood, and the sites that it reports by day. One step is run, also to refuse a mistake early."""
        with jax.enable_x64(True):
            prior = sites.call(self.signal.prior, draw=sites.placeholder)
            first = sites.call(self.initial, prior.value, draw=sites.placeholder)
            step = sites.call(self.transition, prior.value, first.value, draw=sites.placeholder)
            seen = sites.call(self.signal.likelihood, prior.value, step.value, jnp.ones(()), draw=sites.placeholder)
        names = {name for call in (prior, first, step, seen) for name in (*call.sites, *call.outputs)}
        if taken := names & {*TAKEN, self.signal.role}:
            raise InputError(f"{self.name} has a site {min(taken)!r}, a name that renewal uses. Give it another.")
        if jax.tree.map(jnp.shape, first.value) != jax.tree.map(jnp.shape, step.value):
            raise InputError(f"{self.name}.transition must return a state of the same form as initial does.")
        if seen.sites or not isinstance(seen.value, dist.Distribution) or seen.value.shape():
            raise InputError(f"{self.name}.likelihood must return the distribution of one number, and sample nothing.")
        return seen.value, (*step.outputs, *seen.outputs)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Steps:
    """The signal after the data. The delayed infections come in as the site ``_due``."""

    own: Code

    def transition(self, _: None, kept: tuple[Flat, Flat], inputs: Array) -> tuple[Flat, Flat]:
        params, state = restored(self.own.signal.prior, self.own.initial, *kept)
        state, due = self.own.transition(params, state), numpyro.sample("_due", dist.Exponential())
        numpyro.sample(self.own.signal.role, self.own.signal.likelihood(params, state, due))
        return kept[0], flat(state)

    def observe(self, _: None, kept: tuple[Flat, Flat], inputs: Array) -> None:
        """``transition`` has done that."""


@pytree
@dataclass(frozen=True, init=False)
class OwnSignal(Signal):
    own: Code = derived(static=True)
    unit: float = derived(static=True)

    def __init__(self, signal: Any) -> None:
        missing = [name for name in ("role", "delay", "prior", "likelihood") if not hasattr(signal, name)]
        if missing or isinstance(signal, type):
            raise InputError("A signal of your own is an object, and no class, with role, delay, prior and likelihood.")
        if signal.role not in RANGE_ROLES:
            check_own_name(signal.role)
        super().__init__(signal.role, Duration.of(signal.delay))
        vars(self)["own"] = Code(copy.deepcopy(signal))

    def to_plain(self) -> object:
        return self.own.name

    def bind(self, context: Context) -> tuple[Self, OwnRows]:
        data, kernel = context.observations, self.kernel_in(context)
        if self.role not in data.roles or not len((rows := data.counts(self.role)).day):
            raise InputError(f"{data.source} has no {self.role} in the period that is used. Leave out that signal.")
        with jax.enable_x64(True):
            support = self.own.tried[0].support
            outside = (rows.value < 0) | (rows.value % 1 != 0) if support.is_discrete else ~support(rows.value)
        if len(wrong := rows.day[np.asarray(outside)]):
            raise InputError(
                f"{data.source} has a {self.role} on {data.calendar.labels(wrong)} that {self.own.name}.likelihood "
                "rules out. Correct or empty those cells, or use another distribution."
            )
        value, seen, span, shown = by_day(rows, data.calendar, context.days)
        value = np.where(seen, value, rows.value[0])
        layout = OwnRows(inputs=span, value=value, seen=seen, lag=kernel.median(len(span)), shown=shown)
        return self.having(kernel=kernel, unit=ANCHOR if context.scaled_by is None else 1.0), layout

    def prior(self) -> PyTree:
        params = self.own.signal.prior()
        numpyro.deterministic(f"_{self.role}_parameters", flat(params))
        return params

    def initial(self, params: PyTree, start: Start) -> OwnState:
        return OwnState(History(jnp.ones(1)), self.own.initial(params))

    def transition(self, params: PyTree, state: OwnState, inputs: Float[Either, ""], today: Today) -> OwnState:
        due = branching.weighted(today.infections, self.kernel.by_cohort(self.kernel.nominal, today.step))
        moved = self.own.transition(params, state.own)
        numpyro.deterministic(f"_{self.role}_state", flat(moved))
        return OwnState(state.row.push(due + (inputs > 1) * state.row.values[0]), moved)

    def observe(
        self, params: PyTree, state: OwnState, inputs: Float[Either, ""], infections: History, stray: Either
    ) -> None:
        due = state.row.values[0] / inputs / self.unit
        numpyro.sample(self.role, self.own.signal.likelihood(params, state.own, due))

    def report(self, layout: OwnRows, fitted: Fitted, reported: Posterior) -> Posterior:
        series = {name: fitted.raw.series[name] for name in self.own.tried[1]}
        series[self.role] = np.where(layout.shown, fitted.raw.series[self.role], np.nan)
        params, states = fitted.raw.parameters[f"_{self.role}_parameters"], fitted.raw.series[f"_{self.role}_state"]
        state = {f"_{self.role}_parameters": params, f"_{self.role}_state": states[:, :, -1].copy()}
        return replace(reported, series=reported.series | series, state=reported.state | state)

    def forecast(self, layout: OwnRows, ahead: Ahead) -> Later:
        steps, later = ahead.open_rows(continues := layout.inputs > 1), ahead.later
        rows = by_row(ahead.due(self.kernel, self.role, steps), continues[steps])[-ahead.horizon :]
        due = np.maximum(rows / layout.inputs[later, None] / self.unit, NONE_LEFT)
        kept = tuple(ahead.kept.of(f"_{self.role}_{part}") for part in ("parameters", "state"))
        seed = int(ahead.seed.stream(self.role).integers(2**31))
        found = generative.ensemble(_Steps(self.own), None, kept, np.zeros(ahead.horizon), seed, {"_due": due.T})
        found[self.role] = np.where(layout.shown[later], found[self.role], np.nan)
        return Later({name: np.swapaxes(found[name], 0, 1) for name in (self.role, *self.own.tried[1])})

    def simulate(self, outbreak: Outbreak) -> dict[str, np.ndarray]:
        """With parameters from its prior."""

        def day(state: PyTree, given: tuple[Array, Array]) -> tuple[PyTree, Array]:
            with numpyro.handlers.seed(rng_seed=given[0]):
                state = self.own.transition(params, state)
                return state, numpyro.sample(self.role, self.own.signal.likelihood(params, state, given[1]))

        due = outbreak.due[outbreak.lead :] * outbreak.reporting_rate
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(outbreak.rng.integers(2**31)), len(due) + 1)
            with numpyro.handlers.seed(rng_seed=keys[0]):
                state = self.own.initial(params := self.prior())
            return {self.role: np.asarray(jax.lax.scan(day, state, (keys[1:], due))[1])}


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
