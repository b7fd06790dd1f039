"""One region's own fit, given what the other regions say of its Rt."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core import devices
from rtjax.errors import Notice
from rtjax.models.renewal import future
from rtjax.pooling import pairing
from rtjax.pooling.forecasting import Outlooks
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.messages import Message
from rtjax.pooling.regions import Coefficients, Region, bound_of, problem_of
from rtjax.pooling.total import Summand
from rtjax.workflow.conclusion import conclude, finished
from rtjax.workflow.result import Fit

NO_EVIDENCE = "it was fitted together with other regions"


class Approximate(NamedTuple):
    """What the sampler of the shared path found for a region."""

    prior: Coefficients
    deviation: np.ndarray
    message: Message
    shared: np.ndarray  # (draw, coefficient)
    amplitude: np.ndarray  # (draw,)
    future: np.ndarray
    """(draw,): how high the forecast should be. It is correlated between regions."""


class Task(NamedTuple):
    region: Region
    hierarchy: Hierarchy
    given: Approximate | Posterior
    """A posterior holds exact joint draws, which need only be finished."""
    outlooks: Outlooks
    notices: tuple[Notice, ...]


def fit_region(task: Task) -> tuple[Fit, Summand]:
    """The plan's engine fits the region and checks itself, as it does for any series."""
    started, cpu = time.perf_counter(), time.process_time()
    (region, hierarchy, given, outlooks, notices), plan = task, task.region.plan
    bound = bound_of(region, hierarchy)
    if isinstance(given, Posterior):
        problem = problem_of(region, bound, hierarchy, Coefficients(np.zeros(hierarchy.size), None))
        posterior = finished(problem, given)
        posterior = posterior.as_one_chain(np.arange(posterior.series["rt"][..., 0].size))
    else:
        problem = problem_of(region, bound, hierarchy, given.prior)
        with devices.using(plan.device):
            posterior = _paired(finished(problem, plan.engine.run(problem, Run(plan.seed))), given, task)
    state = {"pooled": np.ones(1)} | ({} if isinstance(given, Posterior) else {"shared": given.future[None]})
    for name, own in outlooks.items():
        state |= {
            f"{name}_counts": own.counts[None],
            f"{name}_expected": own.expected[None],
            f"{name}_weights": own.weights,
        }
    posterior = future.add(bound, replace(posterior, state=posterior.state | state))
    posterior = replace(posterior, evidence=NO_EVIDENCE).noting(*notices)
    timings = {"fit": time.perf_counter() - started, "fit_cpu": time.process_time() - cpu}
    return Fit(conclude(plan, region.observations, posterior, timings), plan), Summand.of(posterior, bound)


def _paired(posterior: Posterior, given: Approximate, task: Task) -> Posterior:
    rng, draws = np.random.default_rng([task.region.plan.seed, 1]), len(given.shared)
    posterior = posterior.as_one_chain(np.arange(draws))
    posterior = pairing.matched(posterior, pairing.joint_draws(given.shared, given.deviation, given.message, rng))
    return replace(posterior, parameters=posterior.parameters | {"deviation_amplitude": given.amplitude[None]})
