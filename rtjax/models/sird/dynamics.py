"""The four functions of ``sird``. A step is a day, and its data are the day's new cases, recoveries and deaths.

Cases transmit for ``period`` days on average, which is assumed. They count as active until their recovery or death is
reported, at rates that are learned: in real reports that takes several times as long.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import helmert

from rtjax.core.pytrees import pytree
from rtjax.models import branching
from rtjax.models.counts import NegativeBinomial, Reports
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import EFFECT, History

FLOWS = ("new_cases", "new_recovered", "new_deaths")
"""The observed sites."""

STRAY = 0.002
"""The chance that a row's new cases are a backlog, which must not bend Rt."""

# The median of each log-normal prior, and the sd of its logarithm.
_SCALES = {
    "rt_volatility": (0.06, 0.7),
    "removal_volatility": (0.06, 0.7),
    "timing_noise": (0.05, 1.2),
    "new_cases_overdispersion": (0.1, 1.2),
    "new_recovered_overdispersion": (0.3, 1.2),
    "new_deaths_overdispersion": (0.2, 1.2),
}
_FIRST_RT, _FIRST_SDS = 1.5, (0.8, 1.5, 1.5)
_WEEKDAY_SD = 0.15
_BACKGROUND = 0.05  # cases a day from outside, so that an outbreak which has ended can begin again
_NOBODY = 0.01  # keeps logarithms finite
_CONTRASTS = helmert(7)


class ReportDay(NamedTuple):
    weekday: Either
    continues: Either
    """1 if the day before has no row, so that this day's flows add to its flows."""
    span: Either
    """The days since the last row."""
    follows_row: Either
    """Whether the day before has a row. If so, the step starts from that row's ``active`` and ``cases``."""
    active: Either
    cases: Either


class Parameters(NamedTuple):
    volatility: Either
    """(3,): the sd of a day's change in each log rate."""
    persistence: Either
    """The correlation between the changes of log Rt on successive days: 0 is a random walk, and 1 a straight line."""
    timing: Either
    """The sd of the share of a day's cases that are reported a day later than usual."""
    size: Either
    """(3,): of each flow's negative binomial reports."""
    weekday: Either
    """(7,): factors on the new cases."""


class State(NamedTuple):
    log_rates: Either
    """(3,): Rt if all were susceptible, and an active case's daily hazards of recovery and of death."""
    change: Either
    """Of log Rt, from the day before."""
    late: Either
    """The share of the day's cases, beyond the usual one, that are reported on the next day."""
    infectious: History
    active: History
    cases: History
    rows: tuple[History, ...]
    """Each flow's expected total since the last row."""


@pytree
@dataclass(frozen=True)
class Daily:
    population: Either
    period: Either
    fatality: Either
    """The prior's guess at the share of removed cases who die."""
    first_active: Either
    first_cases: Either
    stray: Either = STRAY

    def starting_form(self) -> "Daily":
        """Without backlogs. A search that began with them could take a whole wave for one."""
        return replace(self, stray=0.0)

    def prior(self) -> Parameters:
        rt, removal, timing, *noise = (
            numpyro.sample(name, dist.LogNormal(np.log(median), sd)) for name, (median, sd) in _SCALES.items()
        )
        odds = numpyro.sample("_persistence_log_odds", dist.Normal(0.0, 1.5))
        persistence = numpyro.deterministic("rt_persistence", jax.nn.sigmoid(odds))
        scores = numpyro.sample("_weekday", dist.Normal(np.zeros(6), 1.0), infer=EFFECT)
        weekday = jnp.exp(_WEEKDAY_SD * scores @ jnp.asarray(_CONTRASTS, float))
        weekday = numpyro.deterministic("new_cases_weekday", weekday / weekday.mean())
        return Parameters(jnp.stack([rt, removal, removal]), persistence, timing, jnp.stack(noise) ** -2, weekday)

    def initial(self, params: Parameters) -> State:
        rates = jnp.array([_FIRST_RT, (1 - self.fatality) / self.period, self.fatality / self.period])
        log_rates = numpyro.sample("_first_log_rates", dist.Normal(jnp.log(rates + 1e-12), np.array(_FIRST_SDS)))
        # Where removals are slower than the period implies, some of the active cases have ceased to transmit.
        slowness = jnp.logaddexp(log_rates[1], log_rates[2]) + jnp.log(self.period)
        share = jnp.exp(0.5 * slowness + numpyro.sample("_first_infectious", dist.Normal(0.0, 0.3)))
        change, late = numpyro.sample("_first_scores", dist.Normal(np.zeros(2), 1.0))
        state = self.starting(log_rates, share * self.first_active, self.first_active, self.first_cases)
        return state._replace(change=params.volatility[0] * change, late=params.timing * late)

    @staticmethod
    def starting(log_rates: Either, infectious: Either, active: Either, cases: Either) -> State:
        """The state on a day that has a row, for one trajectory or for several."""
        zero = 0.0 * cases
        infectious, active, cases, row = (_held(count + _NOBODY) for count in (infectious, active, cases, zero))
        return State(log_rates, zero, zero, infectious, active, cases, (row,) * len(FLOWS))

    def transition(self, params: Parameters, state: State, day: ReportDay) -> State:
        kept = params.persistence * np.array([1.0, 0.0, 0.0])
        step = dist.Normal(state.log_rates + kept * state.change, params.volatility * jnp.sqrt(1 - kept**2))
        log_rates = numpyro.sample("log_rates", step)
        active = jnp.where(day.follows_row, day.active + _NOBODY, state.active.values[0])
        cases = jnp.where(day.follows_row, day.cases + _NOBODY, state.cases.values[0])
        susceptible = jnp.maximum(self.population - cases, _NOBODY)
        rt = numpyro.deterministic("rt", jnp.exp(log_rates[0]) * susceptible / self.population)

        # The SIR equations solved over a day, in which the infectious grow by exp((rt - 1) / period).
        staying = jnp.exp(-1 / self.period) * state.infectious.values[0]
        mean = staying * jnp.expm1(jnp.minimum(rt / self.period, 20.0)) / lasting(self.period) + _BACKGROUND
        new = branching.offspring("infection_noise", mean)
        new = numpyro.deterministic("infections", -susceptible * jnp.expm1(-new / susceptible))
        infectious = numpyro.deterministic("infectious", staying + lasting(self.period) * new)

        hazards = jnp.exp(log_rates[1:])
        rate = numpyro.deterministic("removal_rate", hazards.sum())
        numpyro.deterministic("fatality_rate", hazards[1] / rate)
        left = jnp.exp(-rate) * active + lasting(1 / rate) * new
        removals = (active + new - left) * hazards / rate
        late = numpyro.sample("late", dist.Normal(0.0, params.timing))
        reported = new * params.weekday[day.weekday] * jnp.exp(state.late - late - params.timing**2)
        flows = (reported, removals[0], removals[1])
        rows = tuple(row.push(x + day.continues * row.values[0]) for row, x in zip(state.rows, flows, strict=True))
        change = log_rates[0] - state.log_rates[0]
        return State(log_rates, change, late, _held(infectious), _held(left), _held(cases + new), rows)

    def observe(self, params: Parameters, state: State, day: ReportDay) -> None:
        (cases, recovered, deaths), size = (row.values[0] for row in state.rows), params.size * day.span
        numpyro.sample("new_cases", Reports(cases, size[0], self.stray))
        numpyro.sample("new_recovered", NegativeBinomial(recovered, size[1]))
        numpyro.sample("new_deaths", NegativeBinomial(deaths, size[2]))


@pytree
@dataclass(frozen=True)
class Unobserved:
    """``Daily`` on days without data, in whole people: each day's reports are drawn, and start the next day."""

    model: Daily

    def transition(self, params: Parameters, state: State, weekday: Either) -> State:
        active, cases = (jnp.round(count.values[0]) for count in (state.active, state.cases))
        day = ReportDay(weekday, 0.0, 1.0, True, active, cases)
        state = self.model.transition(params, state, day)
        means = jnp.concatenate([row.values for row in state.rows])
        new, recovered, deaths = numpyro.sample("_reports", NegativeBinomial(means, params.size))
        new = numpyro.deterministic("new_cases", jnp.clip(new, 0, jnp.floor(self.model.population) - cases))
        deaths = numpyro.deterministic("new_deaths", jnp.minimum(deaths, active + new))
        recovered = numpyro.deterministic("new_recovered", jnp.minimum(recovered, active + new - deaths))
        active = numpyro.deterministic("active", active + new - recovered - deaths)
        return state._replace(active=_held(active), cases=_held(cases + new))

    def observe(self, params: Parameters, state: State, weekday: Either) -> None:
        """The reports are drawn in ``transition``."""


def lasting(period: Either) -> Either:
    """The share of a day's new cases who are left at its end, if they stay for ``period`` days on average."""
    return -period * (jnp if isinstance(period, jax.Array) else np).expm1(-1 / period)


def _held(value: Either) -> History:
    return History(value[..., None])
