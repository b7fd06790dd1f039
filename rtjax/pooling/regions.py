"""One region as an ordinary renewal problem, whose prior for Rt comes from the other regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core import registry
from rtjax.core.pytrees import pytree
from rtjax.data.observations import Observations
from rtjax.errors import InputError
from rtjax.models.renewal import Renewal
from rtjax.models.renewal.binding import Bound, Scales, bind_region
from rtjax.models.renewal.covariates import Effects, covariates_of
from rtjax.models.renewal.origin import NO_PROCESS
from rtjax.models.renewal.outputs import of_data
from rtjax.models.renewal.priors import INTERVENTION_SD
from rtjax.models.renewal.rt_prior import Medians
from rtjax.models.renewal.rt_process import RtDay, RtProcess, bounded
from rtjax.planning.plans import Plan
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import EFFECT, Problem, PyTree, pad, padded_length
from rtjax.statespace.replacing import WithPriors, replacement, with_priors

WINDOW = 364
"""The days that are fitted by default. The work grows with their cube."""

# A region's epidemic is under way on its first day, or grows from the daily background. The other starts make the
# posterior far from normal, and a spline has no daily noise with which a draw could be steered back to the data.
_UNDER_WAY = {name: replacement(name, value) for name, value in (("_introduced", 1e-3), ("_found_log_odds", 20.0))}


class Region(NamedTuple):
    """``plan.horizon`` counts from the last day of this region's own data."""

    name: str
    plan: Plan
    observations: Observations


class Coefficients(NamedTuple):
    """Of a region's coefficients. Without a ``root``, the Cholesky factor of its covariance, they are known."""

    mean: Either
    root: Either | None


@pytree
@dataclass(frozen=True)
class Spline(RtProcess):
    """It has no state, and no daily noise."""

    coefficients: Coefficients
    before: RtDay

    has_noise = runs_on = False

    def prior(self) -> dict[str, jax.Array]:
        mean, root = self.coefficients
        if root is not None:
            mean = numpyro.sample("_coefficients", dist.MultivariateNormal(mean, scale_tril=root), infer=EFFECT)
        steps = dist.Normal(np.zeros(np.shape(self.before.interventions)), INTERVENTION_SD)
        spline, reporting, effects = jnp.split(mean, np.cumsum([len(self.before.basis), len(self.before.week)]))
        interventions = numpyro.sample("intervention_log_ratio", steps, infer=EFFECT)
        return {"spline": spline, "reporting": reporting, "effects": effects, "interventions": interventions}

    def initial(self, params: dict[str, jax.Array]) -> tuple[None, jax.Array]:
        return self.transition(params, None, self.before, None)

    def transition(self, params: PyTree, state: None, day: RtDay, noise: PyTree) -> tuple[None, jax.Array]:
        steps = jnp.sum(params["interventions"] * day.interventions)
        return None, bounded(jnp.sum(params["spline"] * day.basis) + steps)

    def log_reporting(self, params: PyTree, day: RtDay) -> jax.Array:
        return jnp.sum(params["reporting"] * day.week)


@pytree
@dataclass(frozen=True)
class _PooledEffects(Effects):
    def prior(self, of_rt: PyTree) -> jax.Array:
        return numpyro.deterministic("covariate_effect", of_rt["effects"])


def check_plan(plan: Plan) -> None:
    if not isinstance(plan.model, Renewal):
        raise InputError("--pool fits regions together under the model renewal only. Leave out --pool or --model.")
    if plan.model.rt_process is not None:
        raise InputError("--pool has a process for Rt of its own. Leave out rt_process or --pool.")
    if plan.model.forecaster == "process":
        raise InputError(NO_PROCESS)
    for name in ("stay", "project", "generation_time_changes", "delay_changes"):
        if getattr(plan.model, name):
            raise InputError(f"--pool cannot use the setting {name}. Leave out one of the two.")
    if not all(signal.name for signal in plan.model.signals):
        raise InputError("--pool cannot use a signal of your own, other than Counts. Leave out one of the two.")
    if registry.name_of(plan.engine) not in ("laplace", "nuts"):
        raise InputError("--pool needs the engine laplace or nuts. Leave out --engine or --pool.")


def unused_roles(region: Region) -> list[str]:
    """Those that a fit of the region alone would use."""
    return [role for role in region.plan.model.further_roles if role in region.observations.roles]


def check_region(region: Region, last_day: int) -> None:
    """Raise what binding it would. The covariates' scales are not known yet, and make no difference to that."""
    _bound(region, last_day, None)


def hierarchy_of(regions: Sequence[Region]) -> Hierarchy:
    """Over the days that any region has, within the window."""
    first = regions[0].plan.model
    for name in ("covariates", "varying_covariates", "covariate_sd", "window", "length_scale"):
        if odd := [region.name for region in regions if getattr(region.plan.model, name) != getattr(first, name)]:
            raise InputError(f"With --pool, {name} must be the same for all series, but {odd[0]!r} has its own.")
    last_day = max(region.observations.last_day for region in regions)
    recent = [(region.plan.model, own) for region in regions if len((own := _recent(region, last_day)).table)]
    days = range(min(own.first_day for _, own in recent), last_day + 1)
    scales = Scales(np.zeros(0), np.zeros(0))
    if first.covariates:
        spans = [(model, own, np.arange(own.first_day, own.last_day + 1)) for model, own in recent]
        scales = Scales.of(first, np.concatenate([covariates_of(*each).fitted for each in spans]))
    times = np.median(
        [(one.generation_time.mean, next(iter(one.by_role.values())).delay.sd) for one, _ in recent], axis=0
    )
    medians = Medians.of(len(days), *times, sharp_change=False)
    weekly = all(np.median(own.table[f"{own.roles[0]}_span"].dropna()) >= 7 for _, own in recent)
    varying = np.isin(first.covariates, first.varying_covariates)
    return Hierarchy.of(days, weekly, medians, first.length_scale, scales, varying)


def _recent(region: Region, last_day: int) -> Observations:
    return region.observations.latest(region.plan.model.window or WINDOW, last_day)


def bound_of(region: Region, hierarchy: Hierarchy) -> Bound:
    """Through the end of the pool's forecast. A population serves the learned forecast, and depletes nothing."""
    return _bound(region, hierarchy.last_day, hierarchy.scales)


def _bound(region: Region, last_day: int, scales: Scales | None) -> Bound:
    model, recent = region.plan.model, _recent(region, last_day)
    if not len(recent.table):
        days = model.window or WINDOW
        raise InputError(f"{region.observations.source} has no row in the last {days} days of the file. Set window.")
    return bind_region(model, region.observations, recent.first_day, region.plan.horizon, scales)


def problem_of(region: Region, bound: Bound, hierarchy: Hierarchy, coefficients: Coefficients) -> Problem:
    """Up to the pool's last day, Rt follows the spline even where the region has no rows. It has no forecast."""
    days = bound.days[bound.days <= hierarchy.last_day]
    series = jax.tree.map(lambda leaf: leaf[: len(days)], bound.series)
    rt = series.inputs.rt._replace(basis=hierarchy.basis(days), week=hierarchy.week_of(days))
    inputs = series.inputs._replace(rt=rt, fading=np.ones(len(days)))
    before = RtDay(-1.0, np.zeros(len(bound.interventions)), rt.basis[0], rt.week[0])
    effects = bound.dynamics.covariates
    dynamics = replace(
        bound.dynamics,
        rt=Spline(coefficients, before),
        signals=tuple(signal.for_pool(bound.context.counted) for signal in bound.dynamics.signals),
        covariates=effects and _PooledEffects(effects.sd, effects.first),
    )
    series = pad(series._replace(inputs=inputs), padded_length(days[-1] - hierarchy.first_day + 1, least=64))
    problem = Problem(dynamics, series, days, bound.last_day - days[0] + 1, bound.calendar, partial(of_data, bound))
    problem = replace(problem, dynamics=WithPriors(problem.dynamics, _UNDER_WAY), keeps_length=True)
    return with_priors(problem, region.plan.priors) if region.plan.priors else problem
