"""The paper's likelihood: each infected person's times of conversion and reversion are drawn, and not summed out.

A person counts for a window of days: while positive in a cross-sectional survey, until their next test at the latest in
a longitudinal one, and on the day of their own test in the uniform design. A day's infections are a Poisson count, so
those with each window are independent Poisson counts, and no individual is stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree
from rtjax.errors import InputError
from rtjax.models.screening.assays import AGES
from rtjax.models.screening.binding import SEED_DAYS, Bound
from rtjax.models.screening.dynamics import Dynamics, Parameters, State, SurveyDay
from rtjax.models.screening.settings import ScreeningSettings
from rtjax.statespace.arrays import Either, lengthened
from rtjax.statespace.protocol import Series

_RAREST = 1e-3  # the rarest windows, up to this share of people, are left out
_NOWHERE = 2**20  # a place beyond any table of windows
_NO_CHANCE = 1e-30  # a chance of zero would have no gradient


class SampledDay(NamedTuple):
    survey: SurveyDay
    scale: Either
    """What a person within their window adds to the day's row."""
    found: Either
    """Longitudinal design: the people who tested positive on the day before, and have left."""


class Windows(NamedTuple):
    """People, by when their window opens and closes. The last length stands for one that never closes."""

    waiting: Either
    """(days until it opens, length)"""
    open: Either
    """(length,): by the days that it has left."""

    def next_day(self) -> "Windows":
        xp = jnp if isinstance(self.open, jax.Array) else np
        still = xp.concatenate([self.open[1:-1], xp.zeros(1), self.open[-1:]])
        return Windows(xp.pad(self.waiting[1:], [(0, 1), (0, 0)]), still + self.waiting[0])


@pytree
@dataclass(frozen=True)
class Sampled:
    cohorts: Dynamics
    cells: tuple[Either, ...]
    """The place in ``Windows.waiting`` of each window that is drawn. People who never count are ``_NOWHERE``."""
    chances: Either
    """Of each of those."""
    seeded: Windows
    """What is expected of the days before the first step, with one infection on each."""

    @property
    def memory(self) -> tuple[int, ...]:
        """That of the cohorts, the windows that are drawn, and the shape of their table."""
        return *self.cohorts.memory, len(self.chances), *self.seeded.waiting.shape

    def with_memory(self, memory: Sequence[int]) -> "Sampled":
        """The same model with room for further windows, which nobody has."""
        (count, days, lengths), endless = memory[2:], len(self.seeded.open) - 1
        cells = self.cells[0], np.where(self.cells[1] == endless, lengths - 1, self.cells[1])
        waiting, open_ = (np.insert(part, [endless] * (lengths - 1 - endless), 0.0, axis=-1) for part in self.seeded)
        return Sampled(
            self.cohorts.with_memory(memory),
            tuple(lengthened(places, count, _NOWHERE) for places in cells),
            lengthened(self.chances, count, _NO_CHANCE),
            Windows(lengthened(waiting, days), open_),
        )

    def inputs_with_memory(self, days: SampledDay, memory: Sequence[int]) -> SampledDay:
        return days._replace(survey=self.cohorts.inputs_with_memory(days.survey, memory))

    def prior(self) -> Parameters:
        return self.cohorts.prior()

    def initial(self, params: Parameters) -> tuple[State, Windows]:
        return self.cohorts.initial(params), jax.tree.map(lambda people: params.seed * people, self.seeded)

    def transition(self, params: Parameters, state: tuple[State, Windows], day: SampledDay) -> tuple[State, Windows]:
        cohorts, windows = state
        process, mean = self.cohorts.expected_infections(params, cohorts)
        counts = numpyro.sample("by_course", dist.Poisson(mean * self.chances, validate_args=False)).astype(mean.dtype)
        # Whoever was found came from those with an open window, each as likely as another.
        staying = jnp.maximum(1 - day.found / (windows.open.sum() + 1e-9), 0.0)
        windows = Windows(windows.waiting.at[self.cells].add(counts, mode="drop"), staying * windows.open).next_day()
        return self.cohorts.after(cohorts, process, counts.sum()), windows

    def observe(self, params: Parameters, state: tuple[State, Windows], day: SampledDay) -> None:
        cohorts, windows = state
        true = day.scale * windows.open.sum() + day.survey.row.past * params.past
        self.cohorts.report(params, cohorts, day.survey, true)


def with_sampled_courses(bound: Bound) -> tuple[Sampled, Series]:
    """The same problem in the paper's form."""
    settings, series = bound.settings, bound.series
    irregular = settings.design == "longitudinal" and np.any(bound.gaps != settings.retest_days)
    if irregular or np.any(bound.rows.span > 1):
        raise InputError(
            "Setting courses=sampled needs rows of one day each and, in the longitudinal design, rounds that keep to "
            "retest_days without first_round. Set courses=summed."
        )
    chances = _window_chances(settings)
    seeded = Windows(np.zeros_like(chances), np.zeros(chances.shape[1]))
    for _ in range(SEED_DAYS):
        seeded = seeded._replace(waiting=seeded.waiting + chances).next_day()
    cells = np.nonzero(chances)
    drawn = np.append(chances[cells], max(1 - chances.sum(), 1e-12))
    dynamics = Sampled(bound.dynamics, tuple(np.append(places, _NOWHERE) for places in cells), drawn, seeded)

    positive = np.where(series.mask["positive"], series.observed["positive"], 0.0)
    found = np.append(0.0, positive[:-1]) * (settings.design == "longitudinal")
    # The paper's longitudinal estimator: the chance of a positive is the open windows over the people not yet found.
    scale = 1 / np.maximum(settings.people - found.cumsum(), 1.0)
    if settings.design == "uniform":
        scale = np.full(len(found), settings.tested_fraction)
    return dynamics, series._replace(inputs=SampledDay(series.inputs, scale, found))


def _window_chances(settings: ScreeningSettings) -> np.ndarray:
    """Laid out as ``Windows.waiting``."""
    courses = settings.assay.courses()
    opens, last = np.nonzero(courses)
    shares, lengths = courses[opens, last], np.where(last == AGES - 1, np.inf, last + 1 - opens)
    if settings.design == "longitudinal":
        lengths = np.minimum(lengths, settings.retest_days or 1)
    elif settings.design == "uniform":
        shares = np.convolve(courses.sum(axis=1), settings.test_delay.pmf() if settings.test_delay else [1.0])
        opens, lengths = np.arange(len(shares)), np.ones(len(shares))
    windows, which = np.unique(np.column_stack([opens, lengths]), axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), shares)
    rising = np.argsort(shares)
    kept = rising[np.cumsum(shares[rising]) > _RAREST * shares.sum()]
    opens, lengths = windows[kept].T
    longest = int(lengths[np.isfinite(lengths)].max(initial=1))
    chances = np.zeros((int(opens.max()) + 1, longest + 1))
    chances[opens.astype(int), np.minimum(lengths - 1, longest).astype(int)] = shares[kept]
    return chances * shares.sum() / chances.sum()
