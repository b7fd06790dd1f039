"""A panel as users hold it, and its posterior."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from rtjax.batches.series import observations_of, split
from rtjax.contracts.arguments import ModelChoice
from rtjax.contracts.components import Progress
from rtjax.contracts.posterior import STATISTICS
from rtjax.data.files.sources import DataSource
from rtjax.errors import InputError, Notice, suggest
from rtjax.inference.particle.statics import as_arrays, without_statics
from rtjax.inference.particle.trajectories import posterior_of
from rtjax.inference.pmmh import PMMH
from rtjax.panels import sampling, searching
from rtjax.planning.plans import MOST_HORIZON, MOST_SEED, make_plan, whole_number
from rtjax.results.estimates import ALL
from rtjax.results.filtering import Filtering
from rtjax.results.likelihoods import MaximumLikelihood, Result
from rtjax.statespace import sites
from rtjax.statespace.protocol import Problem
from rtjax.workflow.conclusion import conclude, finished
from rtjax.workflow.filtering import filtered, method_for, units_of
from rtjax.workflow.progress import progress_bars
from rtjax.workflow.result import Fit

Values: TypeAlias = Mapping[str, Any] | pd.DataFrame

_MOST = 100_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelFit(Result):
    """Made by ``Panel.fit``."""

    fits: dict[str, Fit]
    """By unit. Their draws are joint: the same draw has the same shared parameters in each."""
    shared: tuple[str, ...]
    diagnostics: dict[str, float]
    """The checks of all parameters' chains."""

    def parameters(self) -> pd.DataFrame:
        """The mean, sd and quantiles of each parameter, by ``unit``. That of a shared one is ``all``."""
        table = pd.concat([fit.parameters().assign(unit=name) for name, fit in self.fits.items()])
        shared = table["parameter"].str.partition("[")[0].isin(self.shared)
        table = pd.concat([table[shared].drop_duplicates("parameter").assign(unit=ALL), table[~shared]])
        return table[["parameter", "unit", *STATISTICS]].reset_index(drop=True)

    def __repr__(self) -> str:
        table = self.parameters()[["parameter", "unit", "median", "lower_90", "upper_90"]]
        return self._text(table.to_string(index=False, float_format="{:.4g}".format))


class Panel:
    """One model for many independent units, such as towns. Some parameters are shared, and each unit has the others.

    Where a method takes values, each name has one value for all units, or a dict or Series of them by unit. A DataFrame
    with a row for each unit does too.

    Args:
        data: As for ``rtjax.fit``, with the rows of all units. Their dates and gaps may differ.
        model: Your own model of one unit.
        by: The column that names each row's unit.
        shared: The sample sites of ``prior`` that are the same in all units.
        **options: As for ``rtjax.bind``.
    """

    def __init__(
        self, data: DataSource, model: ModelChoice, *, by: str, shared: Sequence[str] = (), **options: Any
    ) -> None:
        options |= {"engine": "pmmh", "horizon": 0}
        self._plan = plan = make_plan(model, **options)
        pieces = split(data, by, plan.reading)
        self._data = {name: observations_of(name, piece, plan, wide=False) for name, piece in pieces.items()}
        self._problems = self._bound(0)
        with jax.enable_x64(True):
            self._sites = list(sites.call(self._like.dynamics.prior, draw=sites.placeholder).sites)
        self.shared = (shared,) if isinstance(shared, str) else tuple(shared)
        for name in self.shared:
            if name not in self._sites:
                raise InputError(f"shared: the model's prior has no site {name!r}. {suggest(str(name), self._sites)}")

    @property
    def units(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self._data)

    def particle_filter(
        self,
        parameters: Values,
        *,
        particles: int = 10_000,
        repeats: int = 4,
        seed: int = 0,
        progress: bool | Progress = True,
    ) -> Filtering:
        """The log likelihood of each unit and of the panel, with its error.

        Args:
            parameters: A value for each sample site of the model's ``prior``.
            particles: In each filter.
            repeats: Independent filters of each unit.
            seed: The same seed gives the same result.
            progress: As for ``rtjax.fit``.
        """
        values = self._by_unit(parameters)
        each = {unit: {name: own[index] for name, own in values.items()} for index, unit in enumerate(self.units)}
        with progress_bars(progress) as show:
            return filtered(self._problems, each, particles, repeats, seed, self._notices, show)

    def maximum_likelihood(
        self,
        *,
        fixed: Values | None = None,
        start: Values | None = None,
        starts: int = 4,
        iterations: int = 60,
        particles: int = 1000,
        seed: int = 0,
        progress: bool | Progress = True,
    ) -> MaximumLikelihood:
        """The parameters under which all units' data are most probable, by panel iterated filtering.

        Args:
            fixed: Values at which to hold some sites of ``prior``. The others are estimated.
            start: A value for each of those, from which all searches begin. By default they are drawn from the prior.
            starts: Independent searches. Their agreement is the check on the result.
            iterations: Passes through all units in each search.
            particles: In each filter.
            seed: The same seed gives the same result.
            progress: As for ``rtjax.fit``.
        """
        starts, iterations = whole_number("starts", starts, 1, _MOST), whole_number("iterations", iterations, 1, _MOST)
        with self._searching(self._problems, fixed, start, seed, progress) as search:
            return searching.maximum(
                search, starts, iterations, method_for(self._like, particles).particles, self._notices
            )

    def fit(
        self,
        engine: PMMH | None = None,
        *,
        fixed: Values | None = None,
        start: Values | None = None,
        horizon: int = 0,
        seed: int = 0,
        progress: bool | Progress = True,
    ) -> PanelFit:
        """The posterior of all parameters and of each unit's states, by particle marginal Metropolis-Hastings.

        Args:
            engine: A ``rtjax.inference.PMMH`` with other settings. The filter is always the bootstrap, in float64.
            fixed: As for ``maximum_likelihood``.
            start: Likewise. A short search for the maximum finds where the chains begin.
            horizon: Steps to forecast.
            seed: The same seed gives the same result.
            progress: As for ``rtjax.fit``.
        """
        settings = self._plan.engine if engine in (None, "pmmh") else engine
        if not isinstance(settings, PMMH) or settings.filter == "guided" or settings.precision == "float32":
            raise InputError("A panel is fitted by pmmh, with the bootstrap filter and in float64. Leave out the rest.")
        started, cpu, fits = time.perf_counter(), time.process_time(), {}
        problems = self._bound(horizon := whole_number("horizon", horizon, 0, MOST_HORIZON))
        with self._searching(problems, fixed, start, seed, progress) as search:
            sampled = sampling.sample(search, settings)
            method_for(self._like, sampled.method.particles, record=True)
            (checks, table, notices), plan = sampled.assessment, replace(self._plan, engine=settings, horizon=horizon)
            about: dict[str, Any] = {
                "diagnostics": checks,
                "tables": {"convergence": table},
                "notices": notices,
                "state": {"pooled": np.ones(1)},
            }
            for index, (name, problem) in enumerate(problems.items()):
                posterior = posterior_of(problem, sampling.trajectories(search, sampled, index), search.rng, **about)
                posterior = replace(finished(problem, posterior), evidence="it was fitted together with other units")
                timings = {"fit": time.perf_counter() - started, "fit_cpu": time.process_time() - cpu}
                fits[name] = Fit(conclude(replace(plan, seed=seed), self._data[name], posterior, timings), plan)
                search.show("Drawing paths", index + 1, len(problems))
        own = _by_name({name: [each for each in fit.notices if each not in notices] for name, fit in fits.items()})
        return PanelFit(fits=fits, shared=self.shared, diagnostics=checks, notices=(*notices, *own))

    @property
    def _like(self) -> Problem:
        return next(iter(self._problems.values()))

    @property
    def _notices(self) -> tuple[Notice, ...]:
        return _by_name({name: (*self._data[name].notices, *own.notices) for name, own in self._problems.items()})

    def _bound(self, horizon: int) -> dict[str, Problem]:
        return {name: replace(self._plan, horizon=horizon).bind(data).unpadded() for name, data in self._data.items()}

    def _by_unit(self, values: Values | None) -> dict[str, np.ndarray]:
        """By name, with the unit as the first axis."""
        if values is not None and not hasattr(values, "items"):
            raise InputError('Give values by name, as in {"beta": 3.8, "rho": {"Leeds": 0.6, "Hull": 0.5}}.')
        found: dict[str, np.ndarray] = {}
        for name, given in () if values is None else values.items():
            each = dict.fromkeys(self.units, given)
            if isinstance(given, Mapping | pd.Series):
                each = {str(unit): value for unit, value in given.items()}
            if absent := [unit for unit in self.units if unit not in each]:
                raise InputError(f"{name} has no value for the unit {absent[0]!r}. Give one for each.")
            arrays = [as_arrays({name: each[unit]})[name] for unit in self.units]
            if len({np.shape(own) for own in arrays}) > 1:
                raise InputError(f"The values of {name} differ in shape between the units. Give each the same.")
            found[name] = np.stack(arrays)
            if name in self.shared and np.ptp(found[name], axis=0).any():
                raise InputError(f"{name} is shared, so it needs one value for all units.")
        return found

    @contextmanager
    def _searching(
        self, problems: dict[str, Problem], fixed: Values | None, start: Values | None, seed: int, progress: Any
    ) -> Iterator[searching.PanelSearch]:
        held, rng = self._by_unit(fixed), np.random.default_rng(whole_number("seed", seed, 0, MOST_SEED))
        with jax.enable_x64(True), progress_bars(progress) as show:
            for index, problem in enumerate(problems.values()):
                without_statics(problem.dynamics, {name: own[index] for name, own in held.items()})
            yield searching.PanelSearch(
                self.units, units_of(problems), self.shared, held, self._by_unit(start), rng, show
            )


def _by_name(notices: Mapping[str, Sequence[Notice]]) -> tuple[Notice, ...]:
    """The first unit's of each kind."""
    found: dict[tuple[str, str], Notice] = {}
    for unit, own in notices.items():
        for notice in own:
            found.setdefault((notice.code, notice.level), replace(notice, message=f"{unit}: {notice.message}"))
    return tuple(found.values())
