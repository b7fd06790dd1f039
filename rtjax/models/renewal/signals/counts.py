"""Signals that are counted in rows of days: reports of illness, a survey's positives, and a share of visits."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.linalg import helmert

from rtjax.contracts.posterior import Posterior
from rtjax.core.pytrees import derived, pytree
from rtjax.data.meaning.shares import WHOLE
from rtjax.data.observations import RESERVED, Needs
from rtjax.data.role_table import RANGE_ROLES, ROLES, SHARE, TABLE
from rtjax.data.series.daily import usable_counts
from rtjax.epidemiology.durations import Duration
from rtjax.errors import InputError
from rtjax.models import branching
from rtjax.models.counts import RangedReports, Reports
from rtjax.models.renewal import priors
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.signals import count_forecasts, count_outputs, passing_fall, truncation
from rtjax.models.renewal.signals.ahead import REPORTING, Ahead, Later
from rtjax.models.renewal.signals.base import Context, Fitted, Outbreak, Signal, Start, Today
from rtjax.models.renewal.signals.rows import RowDay, Rows, lay_out, suppressed
from rtjax.statespace.arrays import Either
from rtjax.statespace.hints import SHRINKABLE
from rtjax.statespace.protocol import EFFECT, History

_CONTRASTS = helmert(7)
_CLEANABLE_ODDS = 0.25  # days that lack no more than this are near enough complete for the rules of cleaning
_VISITS = 1e5  # a share is fitted as a count among so many, so that only the noise which is learned matters
_SIMULATED_RATIOS = {"admissions": 0.1, "deaths": 0.03}
_SIMULATED_RATIO, _SIMULATED_VISITS = 0.3, 20_000
_SIMULATED_TESTS, _SIMULATED_POPULATION, _SIMULATED_DAYS_POSITIVE = 2000, 200_000, 12


class CountState(NamedTuple):
    row: History  # the expected reports of the current row so far
    log_ratio: Float[Array, ""] | None  # to the infections


@dataclass(frozen=True)
class _InRows(Signal):
    """Negative binomial about the delayed infections, times a ratio that drifts unless this signal sets the scale."""

    weekday_sd: Float[Either, ""] | None = derived()
    drift_sd: Float[Either, ""] | None = derived()
    longest_dip: Float[Either, ""] | None = derived()
    """In rows. It is None if the signal can have no passing fall in reporting."""
    truncated: bool = derived(static=True)
    holidays: bool = derived(static=True)

    is_surveillance: ClassVar[bool] = True
    """Whether it depends on who seeks care, and when: a survey does not."""

    @abstractmethod
    def _rows(self, context: Context, kernel: Kernel) -> Rows:
        """Its layout."""

    def for_pool(self, counted: str) -> Self:
        """A passing fall is far from normal. All regions may have late reports, so that they share compiled code."""
        late = self.truncated or self.role == counted
        return self.having(longest_dip=None, truncated=late, weekday_sd=self.weekday_sd or None)

    def bind(self, context: Context) -> tuple[Self, Rows]:
        kernel, scales = self.kernel_in(context), self.role == context.scaled_by
        rows = self._rows(context._replace(observations=context.observations.as_reported()), kernel)
        by_weekday = context.weekday_effect and self.is_surveillance and np.median(rows.inputs.span[rows.seen]) < 7
        truncated = bool(rows.inputs.unreported_odds.any())
        can_fall = scales and self.counts_people and not truncated
        bound = self.having(
            kernel=kernel,
            weekday_sd=priors.WEEKDAY_SD * by_weekday,
            drift_sd=None if scales else context.drift_sd,
            longest_dip=context.clean * passing_fall.longest_dip(rows.seen) if can_fall else None,
            truncated=truncated,
            holidays=context.holidays,
        )
        return bound, rows

    def prior(self) -> dict[str, Any]:
        def effect(name: str, sd: float, *shape: int) -> Array:
            return numpyro.sample(name, dist.Normal(np.zeros(shape), sd), infer=EFFECT)

        role, (median, sd) = self.role, priors.OVERDISPERSION
        weekday = jnp.ones(7)
        if self.weekday_sd is not None:
            weekday = jnp.exp(self.weekday_sd * effect(f"_{role}_weekday", 1.0, 6) @ jnp.asarray(_CONTRASTS, float))
        return {
            "delay": self.kernel.sample(f"{role}_delay"),
            "size": numpyro.sample(f"{role}_overdispersion", dist.LogNormal(np.log(median), sd), infer=SHRINKABLE)
            ** -2,
            "weekday": numpyro.deterministic(f"{role}_weekday", weekday / weekday.mean()),
            "holiday": effect(f"{role}_holiday_log_effect", priors.HOLIDAY_SD, 2) if self.holidays else np.zeros(2),
            "late": effect(f"_late_{role}", 1.0) if self.truncated else 0.0,
            "fall": None if self.longest_dip is None else passing_fall.prior(role, self.longest_dip),
        }

    def initial(self, params: dict[str, Any], start: Start) -> CountState:
        if self.drift_sd is None:
            return CountState(History(jnp.ones(1)), None)
        mean, sd = priors.LOG_RATIO
        log_ratio = numpyro.sample(f"_{self.role}_log_ratio", dist.Normal(mean - np.log(start.unit), sd))
        return CountState(History(jnp.ones(1)), log_ratio)

    def transition(self, params: dict[str, Any], state: CountState, inputs: RowDay, today: Today) -> CountState:
        delay, log_ratio = self.kernel.by_cohort(params["delay"], today.step), None
        expected = branching.weighted(today.infections, delay * (today.found if self.is_surveillance else 1.0))
        if self.drift_sd is not None:
            log_ratio = numpyro.sample(f"{self.role}_drift", dist.Normal(state.log_ratio, self.drift_sd))
            expected *= numpyro.deterministic(f"{self.role}_ratio", jnp.exp(log_ratio))
        if not self.is_surveillance:
            numpyro.deterministic("prevalence", expected)
        shift = jnp.sum(today.holiday * params["holiday"]) if self.holidays else 0.0
        if self.drift_sd is None and self.is_surveillance and today.log_reporting is not None:
            shift += today.log_reporting
        expected *= params["weekday"][today.weekday] * jnp.exp(shift)
        return CountState(state.row.push(expected + inputs.continues * state.row.values[0]), log_ratio)

    def observe(
        self, params: dict[str, Any], state: CountState, inputs: RowDay, infections: History, stray: Either
    ) -> None:
        mean, size = state.row.values[0] * inputs.exposure, params["size"] * inputs.days
        if self.longest_dip is not None:
            share, size = passing_fall.lowered(params["fall"], inputs.age, size)
            mean *= share
        if self.truncated:
            odds = inputs.unreported_odds * jnp.exp(inputs.unreported_sd * params["late"])
            mean /= 1 + odds
            numpyro.deterministic("_unreported_odds", odds)
        given = numpyro.deterministic(f"_{self.role}_mean", mean), size, stray
        exact = inputs.offsets is None
        numpyro.sample(self.role, Reports(*given) if exact else RangedReports(*given, inputs.offsets, inputs.widths))

    def report(self, layout: Rows, fitted: Fitted, reported: Posterior) -> Posterior:
        reported = count_outputs.add(self.role, layout, fitted, reported)
        own = (f"{self.role}_ratio",) * self.counts_people + ("prevalence",) * (not self.is_surveillance)
        unused, raw = None if self.weekday_sd else f"{self.role}_weekday", fitted.raw
        state = {name: raw.parameters[name] for name in (f"_{self.role}_delay",) if name in raw.parameters}
        if self.drift_sd is not None:
            state[f"{self.role}_last_ratio"] = raw.series[f"{self.role}_ratio"][:, :, -1].copy()
        return replace(
            reported,
            series=reported.series | {name: fitted.raw.series[name] for name in own if name in fitted.raw.series},
            parameters={name: draws for name, draws in reported.parameters.items() if name != unused},
            state=reported.state | state,
        )

    def forecast(self, layout: Rows, ahead: Ahead) -> Later:
        role, steps, series = self.role, ahead.open_rows(layout.inputs.continues), {}
        daily = ahead.due(self.kernel, f"{role}_delay", steps, ahead.found if self.is_surveillance else None)
        later = daily[-ahead.horizon :]
        if self.drift_sd is not None:
            change = np.exp(ahead.drift(role, float(self.drift_sd))) * ahead.kept.of(f"{role}_surge", 1.0)
            daily *= ahead.kept.of(f"{role}_last_ratio")
            later *= change
            series[f"{role}_ratio"] = ahead.kept.of(f"{role}_last_ratio") * change
        if not self.is_surveillance:
            return Later(series | {"prevalence": later})
        effects, factor, settled = count_forecasts.calendar_effects(role, steps, ahead), ahead.reporting, 0
        if self.drift_sd is None and ahead.totals is not None:
            usual = ahead.due(self.kernel, f"{role}_delay", ahead.later, ahead.usual) * effects[-ahead.horizon :]
            factor, settled = count_forecasts.leading_to(ahead.totals, usual), 7 * len(ahead.totals)
        factor = factor * ahead.kept.of(f"{role}_lasting_share", 1.0)
        later *= factor
        series |= {REPORTING: factor} if self.drift_sd is None else {}
        counts = count_forecasts.counts(role, layout, daily * effects, ahead, settled)
        shown = np.where(layout.shown[ahead.later, None], count_forecasts.in_file_units(layout, counts), np.nan)
        return Later(series | {role: shown, f"_{role}": counts})

    def _reports(self, outbreak: Outbreak, ratio: float) -> np.ndarray:
        rng, due = outbreak.rng, outbreak.due
        return rng.poisson(due * ratio * outbreak.weekday * rng.gamma(50, 1 / 50, len(due)))[outbreak.lead :]


@pytree
class Counts(_InRows):
    """New cases, admissions, deaths or emergency visits; or any other count that follows infections.

    Args:
        role: One of those four roles, or else the name of your column.
        delay: Days from infection, or from onset if the model has an ``incubation``.
    """

    name, counts_people, can_scale = "counts", True, True

    def __init__(self, role: str, delay: object) -> None:
        if role not in RANGE_ROLES:
            check_own_name(role)
        super().__init__(role, Duration.of(delay))

    def _rows(self, context: Context, kernel: Kernel) -> Rows:
        data, unreported = context.observations, truncation.COMPLETE
        if self.role == context.counted and context.truncation is not None:
            unreported = truncation.known(context.truncation)
        elif self.role == context.counted and "report_day" in data.table:
            unreported = truncation.learned(data, self.role)
        elif self.role == (context.counted if context.counted in data.roles else context.scaled_by):
            unreported = truncation.revised(data, self.role)
        incomplete = np.flatnonzero(unreported.odds > _CLEANABLE_ODDS).max(initial=-1) + 1
        counts, notices = usable_counts(data, self.role, context.clean, incomplete=int(incomplete), backlogs=False)
        rows = lay_out(counts, context, kernel, unreported)
        if len((ranges := data.ranges(self.role)).day):
            offsets, widths = suppressed(ranges, data.counts(self.role), counts, context.days)
            rows = replace(rows, inputs=rows.inputs._replace(offsets=offsets, widths=widths))
        return replace(rows, notices=(*unreported.notices, *notices))

    def simulate(self, outbreak: Outbreak) -> dict[str, np.ndarray]:
        ratio = outbreak.reporting_rate if self.role == "cases" else _SIMULATED_RATIOS.get(self.role, _SIMULATED_RATIO)
        return {self.role: self._reports(outbreak, ratio)}


@pytree
class Survey(_InRows):
    """The columns ``tested`` and ``positive`` of a random sample of people.

    Args:
        delay: Days since infection, among those who test positive.
    """

    name, after_onset, is_surveillance = "survey", False, False

    def __init__(self, delay: object) -> None:
        super().__init__("positive", Duration.of(delay))

    @property
    def needs(self) -> Needs:
        return Needs(required=(self.role, "tested"))

    def _rows(self, context: Context, kernel: Kernel) -> Rows:
        counts, tested = context.observations.out_of(self.role, "tested")
        if not len(tested):
            source = context.observations.source
            raise InputError(f"{source} has no row on which anyone was tested. Leave out positive_delay.")
        rows = lay_out(counts, context, kernel)
        rows.inputs.exposure[counts.day - context.days[0]] = tested / counts.span
        return replace(rows, shown=rows.seen)

    def simulate(self, outbreak: Outbreak) -> dict[str, np.ndarray]:
        prevalence = outbreak.due * _SIMULATED_DAYS_POSITIVE / (outbreak.population or _SIMULATED_POPULATION)
        positive = outbreak.rng.binomial(_SIMULATED_TESTS, np.minimum(prevalence, 1.0))[outbreak.lead :]
        return {"tested": np.full(len(positive), _SIMULATED_TESTS), self.role: positive}


@pytree
class Share(_InRows):
    """The disease's share of all emergency visits, as a proportion or a percentage.

    Args:
        delay: Days from infection to the visit, or from onset if the model has an ``incubation``.
    """

    name, can_scale = "share", True

    def __init__(self, delay: object) -> None:
        super().__init__(SHARE, Duration.of(delay))

    def _rows(self, context: Context, kernel: Kernel) -> Rows:
        data = context.observations
        shares = data.counts(self.role)
        if len(wrong := shares.day[(shares.value < 0) | (shares.value > 100)]):
            raise InputError(
                f"{data.source} has an {self.role} that is no share or percentage on {data.calendar.labels(wrong)}. "
                f"For a count of visits, set {TABLE[self.role].share_of}_delay instead."
            )
        # Without a name to go by, a small percentage is taken for a proportion. That only lowers the least noise.
        named = [whole for unit, whole in WHOLE.items() if f"share-{unit}" in {n.code for n in data.notices}]
        whole = max([*named, 1.0]) if shares.value.max() <= 1 else 100.0
        rows = lay_out(shares._replace(value=np.round(shares.value * (_VISITS / whole))), context, kernel)
        rows.inputs.exposure[:] = 1 / rows.inputs.span  # a row's share is a mean over its days
        return replace(rows, unit=_VISITS / whole, most=named[0] if named and named[0] == whole else 100.0)

    def simulate(self, outbreak: Outbreak) -> dict[str, np.ndarray]:
        visits = self._reports(outbreak, _SIMULATED_RATIO)
        return {self.role: visits / (visits + _SIMULATED_VISITS)}


def check_own_name(role: object) -> None:
    """Refuse a name for a user's column that would be taken for something else."""
    taken = {*ROLES, *RESERVED, "rt", "infections", "relative_infections", "growth_rate", "prevalence"}
    if not isinstance(role, str) or not role.strip() or role.startswith("_") or "/" in role or role in taken:
        raise InputError(
            f"A signal of your own cannot have the role {role!r:.40}. Give a plain name that rtjax does not use, and "
            "read any column for it with --column ROLE=NAME."
        )
