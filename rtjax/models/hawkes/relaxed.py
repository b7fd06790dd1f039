"""The default form of the Hawkes model: a smooth function of Gaussian noise, so its cost allows real age bands.

A day's infections are their mean times a log-normal factor, which gives a week's total the variance of a Poisson count.
The weights take log-normal steps with the mean and variance of the paper's gamma steps, partly in common. They
are also pulled together towards an overall Rt of 1, as real waves are, by as much as the data show.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree
from rtjax.models.counts import NegativeBinomial
from rtjax.models.hawkes.dynamics import WEEK, Dynamics, Week
from rtjax.statespace.arrays import Either, lengthened

_NEGLIGIBLE = 2e-3  # the share of a kernel's tail that is moved into the week before it
_NOBODY = 1e-4  # keeps logarithms finite
_UNUSED = 1e-14  # the same in weeks that only lengthen a kernel, where it must add nothing
_SEED_ERROR = 0.1  # of seeds that are taken from the cases, beside the chance in those cases
# The next two give real weight to the paper's case, in which the groups share nothing. Rt's intervals depend on it.
_COMMON_NOISE = np.log(0.02), 1.6  # mostly between 0.2% and 25%
_CORRELATION = -2.0, 4.0  # of its log odds: below 0.01 in a quarter of epidemics, and above 0.5 in a third
_REVERSION = -1.0, 1.2  # of its log odds: mostly between 0.05 and 0.7
_SURPRISE, _MOST_SURPRISE = 0.03, 0.3  # in the daily growth rate, and in log Rt; chosen on English backtests
_FEWEST = 1.0  # expected infections of a week, below which their noise stops growing
_FROM_MIDWEEK = np.arange(WEEK) - (WEEK - 1) / 2


class RelaxedWeek(NamedTuple):
    first: Either
    exposure: Either
    """These two are as in ``Week``."""
    surprise: Either
    """The sd of a further step of all log weights together."""

    @classmethod
    def of(cls, weeks: Week, unseen: np.ndarray, generation_time: float) -> "RelaxedWeek":
        """A calm past does not promise a calm present, so the weeks that are mostly ``unseen`` have a surprise."""
        return cls(*weeks, unseen * min(_SURPRISE * generation_time, _MOST_SURPRISE))


class RelaxedParameters(NamedTuple):
    variance: Either
    """Of a log weight's weekly step."""
    correlation: Either
    """Between the steps of two groups."""
    dispersion: Either
    common_noise: Either
    """The sd of the log of a weekly factor on all groups' reports, such as a holiday gives."""
    reversion: Either
    """The share of the overall log Rt that a week takes off all log weights."""


class RelaxedState(NamedTuple):
    """In logarithms, the model is close to linear. The last axis is the group."""

    log_weight: Either
    hazard: Either
    """Minus the log of the share of the first susceptibles who are left."""
    log_totals: Either
    """(weeks, groups): the infections of the latest weeks, newest first."""
    slopes: Either
    """(weeks, groups): their daily growth within each week. Two numbers for seven days keep the state small."""
    log_reports: Either
    """(weeks, groups): the reports expected in this week and the next ones."""
    log_factor: Either
    """(): on all of this week's reports."""


@pytree
@dataclass(frozen=True)
class Relaxed:
    counted: Dynamics
    """The paper's form, for its contacts, its people and its priors."""
    pressure: Either
    """(weeks, 7, 7): what an infection on a day of this or an earlier week adds to each day's pressure."""
    reports: Either
    """(weeks, 7): as in ``Kernels``."""
    start: RelaxedState
    seed_sd: Either
    """(groups,): of the logarithm of the seeds' level."""
    fewest_reports: Either
    """(weeks,): added to those expected in each week."""

    @classmethod
    def of(cls, counted: Dynamics, seeds: np.ndarray, reporting_rate: float | None) -> "Relaxed":
        """After (day, group) ``seeds``, which are uncertain if they come from cases at some ``reporting_rate``."""
        pressure = _shortened(counted.kernels.pressure.reshape(-1, WEEK, WEEK), least=2)
        reports = _shortened(counted.kernels.reports, least=1)
        weeks = np.pad(seeds, [(WEEK * len(pressure), 0), (0, 0)]).reshape(-1, WEEK, seeds.shape[1])
        log_totals, slopes = _summarised(weeks[::-1][: len(pressure) - 1], np)
        due = np.log(counted.start.reports[: len(reports)] + _NOBODY)
        start = RelaxedState(np.zeros(0), np.zeros(seeds.shape[1]), log_totals, slopes, due, np.zeros(()))
        seed_sd = np.zeros(seeds.shape[1])
        if reporting_rate is not None:
            seed_sd = np.sqrt(_SEED_ERROR**2 + 1 / (reporting_rate * seeds[-WEEK:].sum(axis=0) + 1))
        return cls(counted, pressure, reports, start, seed_sd, np.full(len(reports), _NOBODY))

    @property
    def memory(self) -> tuple[int, ...]:
        """That of the paper's form, and the weeks of this form's two kernels."""
        return *self.counted.memory, len(self.pressure), len(self.reports)

    def with_memory(self, memory: Sequence[int]) -> "Relaxed":
        """The same model with longer kernels, which end in zeros."""
        infecting, reported = memory[2:]
        start = self.start._replace(
            log_totals=lengthened(self.start.log_totals, infecting - 1, np.log(_NOBODY)),
            slopes=lengthened(self.start.slopes, infecting - 1),
            log_reports=lengthened(self.start.log_reports, reported, np.log(_UNUSED)),
        )
        kernels = lengthened(self.pressure, infecting), lengthened(self.reports, reported)
        fewest = lengthened(self.fewest_reports, reported, _UNUSED)
        return Relaxed(self.counted.with_memory(memory), *kernels, start, self.seed_sd, fewest)

    def prior(self) -> RelaxedParameters:
        smoothness, dispersion = self.counted.prior()
        correlation: Either = 0.0
        common: Either = 0.0
        if self.counted.start.weight.shape[1] > 1:
            odds = numpyro.sample("_correlation_log_odds", dist.Normal(*_CORRELATION))
            correlation = numpyro.deterministic("weight_correlation", jax.nn.sigmoid(odds))
        if len(self.seed_sd) > 1:
            common = numpyro.sample("common_noise", dist.LogNormal(*_COMMON_NOISE))
        odds = numpyro.sample("_reversion_log_odds", dist.Normal(*_REVERSION))
        reversion = numpyro.deterministic("reversion", jax.nn.sigmoid(odds))
        return RelaxedParameters(jnp.log1p(1 / smoothness), correlation, dispersion, common, reversion)

    def initial(self, params: RelaxedParameters) -> RelaxedState:
        low, high = self.counted.start.weight
        low = jnp.maximum(low, high / 20)
        # The bounds of the paper's uniform prior are two sds from the middle of this one.
        weight = numpyro.sample("first_log_weight", dist.Normal(jnp.log(low * high) / 2, jnp.log(high / low) / 4))
        error = self.seed_sd * numpyro.sample("seed_noise", dist.Normal().expand(self.seed_sd.shape))
        start = self.start
        return start._replace(
            log_weight=weight, log_totals=start.log_totals + error, log_reports=start.log_reports + error
        )

    def transition(self, params: RelaxedParameters, state: RelaxedState, week: RelaxedWeek) -> RelaxedState:
        contacts, people, first = self.counted.contacts, self.counted.population, self.counted.start.susceptibles
        rt = jnp.exp(state.log_weight - state.hazard) * first / people @ contacts
        pull = params.reversion * jnp.log(rt @ jax.nn.softmax(state.log_totals[0]) + _NOBODY)
        step = self._step(params, week.surprise, len(state.log_weight))
        log_weight = state.log_weight + jnp.where(week.first, 0.0, step - pull)
        weight = numpyro.deterministic("weight", jnp.exp(log_weight))
        noise = numpyro.sample("infection_noise", dist.Normal().expand(people.shape))
        shape = jax.nn.softmax(state.slopes[:, None] * _FROM_MIDWEEK[:, None], axis=1)
        earlier = jnp.einsum("wdj,wjg->dg", self.pressure[1:], jnp.exp(state.log_totals)[:, None] * shape)

        def day(carry: tuple[jax.Array, jax.Array], today: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            hazard, pressure = carry
            left, rate = first * jnp.exp(-hazard), weight / people * (contacts @ pressure[today])
            variance = jnp.log1p(1 / (WEEK * left * rate + _FEWEST))
            rate *= jnp.exp(jnp.sqrt(variance) * noise - variance / 2)
            new = -left * jnp.expm1(-rate)
            return (hazard + rate, pressure + jnp.asarray(self.pressure)[0, :, today, None] * new), new

        (hazard, pressure), infections = jax.lax.scan(day, (state.hazard, earlier), jnp.arange(WEEK))
        left = numpyro.deterministic("susceptible", first * jnp.exp(-hazard))
        numpyro.deterministic("infections", infections)
        numpyro.deterministic("weekly_infections", infections.sum(axis=0))
        numpyro.deterministic("pressure", pressure)
        numpyro.deterministic("rt", weight * left / people @ contacts)
        due = jnp.pad(jnp.exp(state.log_reports[1:]), [(0, 1), (0, 0)]) + self.reports @ infections
        newest = _summarised(infections[None], jnp)
        totals, slopes = (jnp.vstack([new, old[:-1]]) for new, old in zip(newest, state[2:4], strict=True))
        factor = params.common_noise * (numpyro.sample("report_noise", dist.Normal()) - params.common_noise / 2)
        return RelaxedState(log_weight, hazard, totals, slopes, jnp.log(due + self.fewest_reports[:, None]), factor)

    def observe(self, params: RelaxedParameters, state: RelaxedState, week: RelaxedWeek) -> None:
        mean = jnp.exp(state.log_reports[0] + state.log_factor) * week.exposure
        numpyro.sample("cases", NegativeBinomial(mean, 1 / params.dispersion))

    @staticmethod
    def _step(params: RelaxedParameters, surprise: Either, count: int) -> jax.Array:
        """The noise's mean over the groups is stretched, and the rest shrunk, to give the correlation."""
        noise = numpyro.sample("weight_noise", dist.Normal().expand([count]))
        common = params.variance * (1 + (count - 1) * params.correlation) + count * surprise**2
        own = params.variance * (1 - params.correlation)
        return jnp.sqrt(common) * noise.mean() + jnp.sqrt(own) * (noise - noise.mean()) - params.variance / 2


def _shortened(kernel: np.ndarray, least: int) -> np.ndarray:
    """Without the last weeks of its first axis, if they hold next to nothing."""
    by_week = kernel.reshape(len(kernel), -1).sum(axis=1)
    weeks = max(int(np.searchsorted(np.cumsum(by_week), (1 - _NEGLIGIBLE) * by_week.sum())) + 1, least)
    return np.concatenate([kernel[: weeks - 1], kernel[weeks - 1 :].sum(axis=0, keepdims=True)])


def _summarised(infections: Either, xp: ModuleType) -> tuple[Either, Either]:
    """Of (week, 7, group) infections: the log total, and about the growth rate that gives the same mean day."""
    total = infections.sum(axis=1) + _NOBODY
    centre = (infections * _FROM_MIDWEEK[:, None]).sum(axis=1) / total
    return xp.log(total), 0.75 * xp.arctanh(centre / 3.001)
