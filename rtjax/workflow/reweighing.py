"""A fit's prior densities, and the same fit under other priors by importance weights."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.core.settings import to_plain
from rtjax.errors import InferenceError, InputError, Notice, suggest
from rtjax.inference import arviz_calls, importance, parallel
from rtjax.models.renewal.covariates import effects_table
from rtjax.planning.plans import Plan
from rtjax.results.record import FITTED_DATA, Record
from rtjax.statespace import replacing, sites
from rtjax.statespace.protocol import Problem, StateSpaceModel
from rtjax.workflow import questions

_EXACT = ("laplace", "nuts", "pmmh", "particle")
_OF_DATA = (FITTED_DATA, "samples", "group_members")  # tables that do not depend on the draws
_HIGHEST_PARETO_K, _EVEN = 0.7, 0.5  # above this share of effective draws, a tail that looks heavy is only noise
_FEWEST_DRAWS, _FEWEST_VALUES, _LEAST_SHARE = 100, 10, 0.1
_CLEAR = 2.0  # posterior sds between the last draw and a bound of the old prior that the new one does not have
_REFIT = "Fit again with priors=."


class Weights(NamedTuple):
    smoothed: np.ndarray
    """By draw, through all chains. They sum to 1."""
    log_mean: float
    se: float
    figures: dict[str, float]
    failure: str
    """Why they cannot be trusted, or nothing."""

    def times(self, evidence: Evidence) -> Evidence:
        return evidence._replace(log=evidence.log + self.log_mean, se=float(np.hypot(evidence.se, self.se)))


def problem_of(record: Record, known: Plan | None) -> Problem:
    """Of a fit whose draws are those of that problem's posterior."""
    if (record.settings["engine"] or {}).get("name") not in _EXACT:
        raise InputError(f"This needs a fit by one of the engines {', '.join(_EXACT)}, and this is by {record.method}.")
    if "pooled" in record.posterior.state or "regions" in record.posterior.diagnostics:
        raise InputError(f"This series was fitted together with others, so its draws do not stand alone. {_REFIT}")
    return (known or Plan.from_plain(record.settings)).bind(record.observations).for_run()


def log_priors(model: StateSpaceModel, posterior: Posterior) -> dict[str, np.ndarray]:
    """(chain, draw, ...) for each parameter that the posterior has, unless its prior depends on one that it has not."""
    with jax.enable_x64(True):
        drawn = {
            name: np.asarray(draws, site.value.dtype)
            for name, site in replacing.sites_of(model).items()
            if (draws := posterior.parameters.get(name)) is not None
            and draws.size
            and draws.shape[2:] == site.value.shape
        }
        one, other = jax.device_get(_log_priors(model, drawn)) if drawn else ({}, {})
    return {name: logs for name, logs in one.items() if np.array_equal(logs, other[name])}


@parallel.chore
def _log_priors(model: StateSpaceModel, drawn: dict[str, jax.Array]) -> list[dict[str, jax.Array]]:
    """Twice, with different values at the other sites."""

    def at(values: dict[str, jax.Array], shift: float) -> dict[str, jax.Array]:
        def draw(name: str, distribution: Any) -> jax.Array:
            if name in values or distribution.support.is_discrete:
                return values[name] if name in values else sites.placeholder(name, distribution)
            return replacing.shifted(distribution, shift)

        found = {name: site.distribution for name, site in replacing.sites_of(model, draw).items()}
        return {
            name: jnp.where(found[name].support(value), found[name].log_prob(value), -jnp.inf)
            for name, value in values.items()
        }

    return [jax.vmap(jax.vmap(lambda values, shift=shift: at(values, shift)))(drawn) for shift in (0.0, 0.5)]


def weights_of(old: Mapping[str, np.ndarray], new: Mapping[str, np.ndarray]) -> Weights:
    """From the log priors of the parameters that ``new`` names."""
    logs = sum((new[name] - old[name]).reshape(*own.shape[:2], -1).sum(axis=2) for name, own in new.items())
    logs = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(logs).any():
        return Weights(np.zeros(0), -np.inf, np.inf, {}, "the new priors rule out every draw")
    ratios = np.exp(logs - logs.max())
    with jax.enable_x64(True):
        smoothed, pareto_k = jax.device_get(_smoothed(logs.ravel()))
    # An engine may repeat a parameter's value in many draws, and those count as one.
    first, index = np.unique(
        np.concatenate([own.reshape(logs.size, -1) for own in old.values()], 1), True, True, axis=0
    )[1:]
    before, after = (
        1 / np.sum((np.bincount(index.ravel(), own.ravel()) / own.sum()) ** 2) for own in (np.ones(logs.size), ratios)
    )
    effective = float(ratios.sum() ** 2 / np.sum(ratios**2))
    share, failure = effective / logs.size, ""
    if share < _EVEN and len(first) > logs.size / 10 and pareto_k > _HIGHEST_PARETO_K:
        failure = f"a few draws carry most of the weight (Pareto k {min(pareto_k, 99):.2f})"
    elif share < _EVEN and (effective < _FEWEST_DRAWS or share < _LEAST_SHARE or after < min(before, _FEWEST_VALUES)):
        failure = f"only {min(effective, after) if before > 1 else effective:.0f} of the draws are effective"
    se = float(np.nan_to_num(arviz_calls.mcse(ratios)) / ratios.mean())
    figures = {"reweighed_ess": effective, "reweighed_pareto_k": float(min(pareto_k, 99))}
    return Weights(smoothed, float(logs.max() + np.log(ratios.mean())), se, figures, failure)


_smoothed = parallel.chore(importance.psis)


def reweigh(record: Record, known: Plan | None, priors: object) -> tuple[Record, Plan]:
    if not isinstance(priors, Mapping) or not priors:
        raise InputError('Give priors by name, as in fit.reweigh({"rt_amplitude": "lognormal:0.1,0.05"}).')
    if not record.reliable:
        raise InputError(f"This fit is unreliable, so its draws cannot stand for another posterior. {_REFIT}")
    problem, posterior = problem_of(record, known), record.posterior
    given = {str(name): replacing.replacement(name, value) for name, value in priors.items()}
    plan = known or Plan.from_plain(record.settings)
    plan = replace(plan, priors=plan.priors | given)
    models = problem.dynamics, plan.bind(record.observations).dynamics
    old, new = (log_priors(model, posterior) for model in models)
    for name in given:
        if name not in old or not np.ptp(posterior.parameters[name]):
            raise InputError(f"This fit has no draws of {name!r} whose prior is known. {suggest(name, old)} {_REFIT}")
        if name not in new:
            raise InputError(f"No weights can fix {name} at one value. {_REFIT}")
        _require_covered(name, posterior.parameters[name], *models)
    weights = weights_of(old, {name: new[name] for name in given})
    if weights.failure:
        raise InferenceError(f"These priors are too far from the fit's own: {weights.failure}. {_REFIT}")
    record = replace(
        record,
        posterior=_resampled(posterior, weights, plan, list(given)),
        settings=record.settings | {"priors": to_plain(plan.priors)},
    )
    if (
        record.model_name == "renewal" and "last_day" in posterior.state
    ):  # so that a draw's copies differ in their future
        record = questions.forecast(record, plan, None, None, None, None)[0]
    return record, plan


def _require_covered(name: str, draws: np.ndarray, *models: StateSpaceModel) -> None:
    """The weights know nothing of values that the old prior ruled out."""
    with jax.enable_x64(True):
        (low, high), (lower, higher) = (replacing.bounds(replacing.sites_of(own)[name].distribution) for own in models)
    margin = _CLEAR * draws.std(axis=(0, 1)).max()
    if (lower < low and draws.min() - margin < low) or (higher > high and draws.max() + margin > high):
        raise InferenceError(
            f"The draws of {name} come close to a bound of the old prior, and the new one goes beyond it. {_REFIT}"
        )


def _resampled(posterior: Posterior, weights: Weights, plan: Plan, names: list[str]) -> Posterior:
    count = len(weights.smoothed)
    order = np.minimum(np.searchsorted(np.cumsum(weights.smoothed), (np.arange(count) + 0.5) / count), count - 1)
    new = posterior.as_one_chain(order)
    tables = {name: table for name, table in posterior.tables.items() if name in _OF_DATA}
    if "covariates" in posterior.tables and "covariate_effect" in new.parameters:
        tables["covariates"] = effects_table(plan.model.covariates, new.parameters["covariate_effect"])
    message = (
        f"The draws were reweighed for other priors of {', '.join(names)}. {weights.figures['reweighed_ess']:.0f} of "
        f"{count} are effective. The other notices and the diagnostics are those of the first fit."
    )
    if lost := [name for name in posterior.tables if name not in tables]:
        message += f" These tables hold for that one alone, and were left out: {', '.join(lost)}."
    evidence = posterior.evidence if isinstance(posterior.evidence, str) else weights.times(posterior.evidence)
    new = replace(new, tables=tables, evidence=evidence, diagnostics=posterior.diagnostics | weights.figures)
    return new.noting(Notice("reweighed", message, "note"))
