"""A fit's evidence under wider and narrower priors, and for the first rows of its data."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import LIKELIHOOD_STEPS, Evidence
from rtjax.errors import InferenceError, InputError
from rtjax.statespace import replacing
from rtjax.statespace.protocol import Problem
from rtjax.workflow import reweighing
from rtjax.workflow.result import Fit, record_of

FACTORS = {"narrow": 0.5, "wide": 2.0}


def under_other_priors(name: str, fit: Fit) -> Iterator[tuple[str, Evidence, str, list[str]]]:
    """For each of the ``FACTORS``: its name, the evidence, how that was found, and the parameters that were changed."""
    assert isinstance(fit.evidence, Evidence)
    problem = reweighing.problem_of(record_of(fit), fit.plan)
    old = reweighing.log_priors(problem.dynamics, fit.posterior)
    with jax.enable_x64(True):
        known = replacing.sites_of(problem.dynamics)
    names = [site for site in old if not known[site].distribution.support.is_discrete]
    for label, factor in FACTORS.items():
        if not names:
            yield label, fit.evidence, "unchanged", names
            continue
        other = replacing.with_priors(problem, dict.fromkeys(names, replacing.Scaled(factor)))
        new = reweighing.log_priors(other.dynamics, fit.posterior)
        if not (weights := reweighing.weights_of(old, {site: new[site] for site in names})).failure:
            yield label, weights.times(fit.evidence), "weights", names
        elif isinstance(evidence := _refitted(fit, other), Evidence):
            yield label, evidence, "refit", names
        else:
            raise InferenceError(f"{name} has no evidence under {label} priors, by weights or by a refit: {evidence}.")


def up_to(fit: Fit, days: np.ndarray) -> Iterator[float]:
    """The log evidence of the data up to each day, under the priors of the whole fit. NaN if there is none."""
    assert isinstance(fit.evidence, Evidence)
    if (steps := fit.posterior.tables.get(LIKELIHOOD_STEPS)) is not None:
        yield from np.interp(days, steps["day"], steps["log_likelihood"].cumsum())
        return
    problem = reweighing.problem_of(record_of(fit), fit.plan)
    for day in days[:-1]:
        fitted = int(np.searchsorted(problem.days, day, side="right"))
        masks = {name: (mask.T & (np.arange(len(mask)) < fitted)).T for name, mask in problem.series.mask.items()}
        cut = replace(
            problem, series=problem.series._replace(mask=masks), days=problem.days[:fitted], fitted_steps=fitted
        )
        yield evidence.log if isinstance(evidence := _refitted(fit, cut), Evidence) else np.nan
    yield fit.evidence.log


def _refitted(fit: Fit, problem: Problem) -> Evidence | str:
    try:
        posterior = fit.plan.engine.run(problem, Run(fit.plan.seed))
    except (InferenceError, InputError) as error:
        return str(error).rstrip(".")
    failures = [notice.message.rstrip(".") for notice in posterior.notices if notice.level == "unreliable"]
    return failures[0] if failures else posterior.evidence
