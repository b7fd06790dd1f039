"""Where a finished fit stands on its last day, in the terms of ``rtjax.forecasting``."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from rtjax.errors import InputError
from rtjax.forecasting.extinction import Chains
from rtjax.forecasting.hold import Hold
from rtjax.forecasting.learned import Learned
from rtjax.forecasting.protocol import Forecaster, Past, Seed
from rtjax.forecasting.scenarios import Scenario
from rtjax.forecasting.spread import Effect, Immunity, Offspring
from rtjax.forecasting.trend import Trend
from rtjax.forecasting.weekly.combination import FORECASTERS, WeeksAhead
from rtjax.models.renewal import priors
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.onward import Process, last_states
from rtjax.models.renewal.signals.ahead import Kept
from rtjax.models.renewal.signals.rows import Rows

_LONGEST_PAST = 1100  # days
_NEARLY_COMPLETE = 0.1  # the odds that a report is still to come
_UNDOUBTED = 4.0  # a run of zeros in which the fit expects more reports than this is none that it takes as read


@dataclass(frozen=True)
class Origin:
    bound: Bound
    kept: Kept

    @property
    def steps(self) -> int:
        """The fitted ones."""
        return len(self.kept.posterior.days)

    @property
    def _recent(self) -> int:
        return min(self.steps, _LONGEST_PAST)

    @property
    def seed(self) -> Seed:
        return Seed(int(self.kept.posterior.state["seed"][0]))

    @property
    def has_data(self) -> bool:
        """Draws from the prior take nothing from the data. Exact pooled draws do, though they score no rows."""
        return bool(self.kept.posterior.scored) or "pooled" in self.kept.posterior.state

    @cached_property
    def infections(self) -> Float[np.ndarray, "day draw"]:
        """In the model's units: those of the recent steps, and of one memory before them."""
        kept, memory = self.kept, self.bound.dynamics.memory
        name = "infections" if self.bound.settings.has_counts else "relative_infections"
        own = kept.series(name, self._recent + memory) * kept.of("unit")
        newest, growth = kept.of("_seed").T
        return np.concatenate([newest * np.exp(-growth * np.arange(self._recent + memory - len(own))[::-1, None]), own])

    def effects(self) -> dict[str, Effect]:
        """New ones, by role, since each holds the days that it has been taken through."""
        dynamics = self.bound.dynamics
        each = {one.role: one.effect_ahead(self.kept, dynamics.variance_ratio, self.seed) for one in dynamics.signals}
        return {role: effect for role, effect in each.items() if effect is not None}

    @cached_property
    def _added(self) -> Float[np.ndarray, "day draw"]:
        """What covariates and variants added to log Rt on the recent steps."""
        added = sum((effect.past[-self._recent :] for effect in self.effects().values()), np.zeros((self._recent, 1)))
        if (inputs := self.bound.series.inputs.covariates) is None:
            return added
        return added + inputs[self.steps - self._recent : self.steps] @ self.kept.of("covariate_effect").T

    @cached_property
    def past(self) -> Past:
        kept, dynamics, last = self.kept, self.bound.dynamics, self.steps - 1
        log_rt = np.log(kept.series("rt", self._recent)) - self._added + self._added[-1]
        if dynamics.susceptibles is not None:
            log_rt -= np.log(kept.series("susceptible_fraction", self._recent))
        generation_time, delay = (
            own.eras[own.era_of(last)] for own in (dynamics.generation_time, dynamics.signals[0].kernel)
        )
        lag = int(self.bound.days[last]) + 1 - self.bound.partial_from
        return Past(log_rt, self.infections, generation_time, delay, lag, *self._counts(), kept.of("shared"))

    def _counts(self) -> tuple[Float[np.ndarray, " day"], bool]:
        """Where the first signal has no rows of counts, the fit's infections stand in."""
        role, data = self.bound.dynamics.signals[0].role, self.bound.all_data
        if (rows := self.bound.rows.get(role)) is None:
            return np.median(self.infections[-self._recent :], axis=1), False
        complete = np.flatnonzero(rows.seen & (rows.inputs.unreported_odds < _NEARLY_COMPLETE))
        last = self.bound.days[complete[-1] if len(complete) else rows.last_step]
        daily = rows.unit * data.counts(role).spread(data.first_day, data.last_day)[: last - data.first_day + 1]
        known = np.flatnonzero(np.isfinite(daily))
        daily = np.interp(np.arange(known[0], len(daily)), known, daily[known]).clip(0.0)
        return daily, bool(np.median(rows.inputs.span[rows.seen][-5:]) >= 7)

    @cached_property
    def forecaster(self) -> Forecaster:
        settings, kept, dynamics = self.bound.settings, self.kept, self.bound.dynamics
        # Imports hold Rt below 1 for good, and depletion lowers it by itself: neither has a reason to return to 1.
        lasting = self.bound.imports is not None or dynamics.susceptibles is not None
        trend = Trend(settings.forecast_persistence or (priors.LASTING_PERSISTENCE if lasting else None))
        name, held = settings.forecaster, kept.posterior.state
        if name == "auto" and settings.forecast_persistence is None:
            own = settings.rt_process is not None or not self.has_data
            name = "process" if own else "combined" if "combined_counts" in held else "trend"
        if name in FORECASTERS:
            if (weeks := kept.of(f"{name}_counts")) is None:
                raise InputError(NOT_LEARNED.format(name))
            return Learned(WeeksAhead(weeks, kept.of(f"{name}_expected"), held[f"{name}_weights"]), trend, name)
        if name != "process":
            return Hold() if name == "hold" else trend
        if (params := kept.of("_rt_parameters")) is None:
            raise InputError(NO_PROCESS)
        inputs, offset = self.bound.series.inputs.rt, self._added[-1]
        if (state := kept.of("_rt_state")) is None:
            last_two = jax.tree.map(lambda leaf: leaf[self.steps - 2 : self.steps], inputs)
            state = last_states(dynamics.rt, params, (self.past.log_rt[-2:] - offset).T, last_two)
        return Process(dynamics.rt, params, state, jax.tree.map(lambda leaf: leaf[self.steps :], inputs), offset)

    def shifts(self, scenario: Scenario) -> Float[np.ndarray, "ahead draw"]:
        """What the scenario, and the covariates' changes since the last day, add to log Rt."""
        days, covariates = self.bound.days[self.steps :], self.bound.covariates
        with np.errstate(divide="ignore"):
            shifts = np.log(scenario.values(None, days, 1.0))[:, None]
        if covariates is None:
            return shifts
        columns = zip(self.bound.settings.covariates, covariates.values[self.steps :].T, strict=True)
        values = np.column_stack([scenario.values(name, days, otherwise) for name, otherwise in columns])
        return shifts + (values - covariates.values[self.steps - 1]) @ self.kept.of("covariate_effect").T

    @property
    def offspring(self) -> Offspring:
        unit, noise = float(self.bound.dynamics.variance_ratio), self.kept.of("transmission_overdispersion")
        return Offspring(unit, priors.CLUSTERING * noise / unit, noise)

    @property
    def immunity(self) -> Immunity | None:
        if (dynamics := self.bound.dynamics).susceptibles is None:
            return None
        left = self.kept.series("susceptible_fraction", 1)[0]
        return Immunity(float(dynamics.susceptibles), float(dynamics.waning_rate or 0.0), left)

    @cached_property
    def _watched(self) -> Float[np.ndarray, " quiet"]:
        """As in ``Chains``: of the last steps, on which no signal has shown anything."""
        layouts, first = self.bound.layouts.values(), self.bound.dynamics.signals[0]
        if not (first.counts_people and self.has_data):
            return np.zeros(0)
        shown = (own.seen & (own.value > 0) if isinstance(own, Rows) else own.seen for own in layouts)
        last = max(int(np.nonzero(each)[0].max(initial=0)) for each in shown)
        rows, watched = self.bound.rows[first.role], np.zeros(self.steps)
        for end in np.flatnonzero(rows.seen[last + 1 : self.steps]) + last + 1:
            watched[end + 1 - int(rows.inputs.span[end]) : end + 1] = 1 / (1 + rows.inputs.unreported_odds[end])
        due = np.convolve(np.median(self.infections, axis=1), self.past.delay)[: len(self.infections)]
        expected = np.cumsum((due[-self._recent :] * watched[-self._recent :])[::-1])
        return watched[self.steps - min(self.steps - 1 - last, int(np.sum(expected <= _UNDOUBTED))) :]

    def chains(self, rt: Float[np.ndarray, "ahead draw"]) -> Chains:
        """With this Rt after the data, and no further imports."""
        dynamics, kept, quiet = self.bound.dynamics, self.kept, len(self._watched)
        first, last = dynamics.signals[0], np.array([self.steps - 1])
        generation_time = kept.kernel(dynamics.generation_time, "generation_time", last)[0]
        imported = np.zeros(quiet + dynamics.memory)
        if (imports := self.bound.imports) is not None:
            arriving = np.convolve(imports.infections[self.steps :], np.append(0.0, self.past.generation_time))
            later = (imports.pressure[self.steps :] - arriving[: len(imports.pressure) - self.steps]).clip(0.0)
            own = np.append(imports.pressure[self.steps - quiet : self.steps], later[: dynamics.memory])
            imported[: len(own)] = own
        return Chains(
            self.infections[: len(self.infections) - quiet][-dynamics.memory :],
            np.concatenate([kept.series("rt", quiet + 1)[1:], rt]),
            self._watched,
            imported,
            generation_time,
            kept.kernel(first.kernel, f"{first.role}_delay", last)[0],
            self.offspring,
        )

    @cached_property
    def start(self) -> Float[np.ndarray, "day draw"]:
        """The infections that the forecast goes on from."""
        if not (quiet := len(self._watched)):
            return self.infections
        return np.concatenate([self.infections[:-quiet], self.chains(self.past.log_rt[:0]).redrawn(self.seed)])


NOT_LEARNED = (
    "The forecaster {} needs a fit with --pool, of counts with enough history, and with no covariates or wastewater. "
    "Leave out forecaster, or give trend or hold."
)
NO_PROCESS = "A pooled fit's Rt has no process that runs on after the data. Give the forecaster trend or hold."
