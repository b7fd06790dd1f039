"""The pooled model as one NumPyro program, and exact draws from it by NumPyro's No-U-Turn sampler."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

from rtjax.contracts.posterior import Posterior
from rtjax.inference import convergence
from rtjax.inference.nuts.engine import about_divergences
from rtjax.pooling.hierarchy import TAILS, Hierarchy
from rtjax.pooling.regions import Coefficients, Region, bound_of, problem_of
from rtjax.statespace import generative
from rtjax.statespace.protocol import Problem, PyTree


def problems_of(regions: Sequence[Region], hierarchy: Hierarchy) -> list[Problem]:
    """With coefficients that ``program`` fills in."""
    known = Coefficients(np.zeros(hierarchy.size), None)
    return [problem_of(region, bound_of(region, hierarchy), hierarchy, known).unpadded() for region in regions]


def program(hierarchy: Hierarchy, problems: Sequence[Problem]) -> None:
    """The sites of a region's renewal model have its index before their names, as in ``0/rt``."""
    values = hierarchy.values(numpyro.sample("scores", dist.Normal(np.zeros(len(hierarchy.names)), 1.0)), jnp)
    white = numpyro.sample("shared_white", dist.Normal(np.zeros(hierarchy.size), 1.0))
    shared = numpyro.deterministic("shared", jnp.linalg.cholesky(hierarchy.shared(values, jnp)) @ white)
    scores = numpyro.sample("region_scores", dist.StudentT(TAILS, np.zeros(len(problems)), 1.0))
    amplitudes = numpyro.deterministic("amplitudes", hierarchy.amplitudes(values, scores, jnp))
    roots = jnp.linalg.cholesky(hierarchy.deviations(values, amplitudes, jnp))
    for index, problem in enumerate(problems):
        own = shared + roots[index] @ numpyro.sample(f"{index}/_white", dist.Normal(np.zeros(hierarchy.size), 1.0))
        generative.program(_given(problem.dynamics, own), problem.series, f"{index}/", problem.fitted_steps)


def _given(model: PyTree, coefficients: jax.Array) -> PyTree:
    """The model, and any priors around it, with these values in the place of its spline's coefficients."""

    def is_theirs(node: object) -> bool:
        return isinstance(node, Coefficients)

    known = Coefficients(coefficients, None)
    return jax.tree.map(lambda node: known if is_theirs(node) else node, model, is_leaf=is_theirs)


def exact_draws(regions: Sequence[Region], hierarchy: Hierarchy) -> tuple[dict[str, np.ndarray], list[Posterior]]:
    """The hierarchy's own sites by draw, and each region's posterior. The first region's engine has the settings."""
    engine, problems = regions[0].plan.engine, problems_of(regions, hierarchy)
    with jax.enable_x64(True):
        kernel = NUTS(
            lambda: program(hierarchy, problems),
            target_accept_prob=engine.acceptance,
            max_tree_depth=(7, 10),  # until the scales are tuned, every trajectory runs to the limit
            init_strategy=init_to_median,
        )
        sampler = MCMC(
            kernel,
            num_warmup=engine.warmup,
            num_samples=engine.draws,
            num_chains=engine.chains,
            chain_method="sequential",
            progress_bar=False,
        )
        sampling, predicting = jax.random.split(jax.random.key(regions[0].plan.seed))
        sampler.run(sampling)
        unobserved = [replace(problem, series=problem.series._replace(observed={})) for problem in problems]
        found = sampler.get_samples(group_by_chain=True)
        predictive = numpyro.infer.Predictive(lambda: program(hierarchy, unobserved), found, batch_ndims=2)
        found = jax.device_get(predictive(predicting) | found)
    divergent = np.asarray(sampler.get_extra_fields()["diverging"])

    posteriors = []
    for index, problem in enumerate(problems):
        own = {name.partition("/")[2]: draws for name, draws in found.items() if name.startswith(f"{index}/")}
        daily = [name for name, draws in own.items() if draws.shape[2:] == problem.days.shape and name != "_white"]
        series = {name: own.pop(name).astype(float) for name in daily}
        parameters = {name: draws for name, draws in own.items() if name != "rt_start"}
        parameters["deviation_amplitude"] = found["amplitudes"][..., index]
        shown = {name: draws for name, draws in parameters.items() if name[0] != "_" and draws.size}
        advice = "Run longer, for example with --set engine.draws=2000 --set engine.warmup=500."
        checks, _, notices = convergence.assess(shown, [series["rt"][:, :, : problem.fitted_steps : 3]], advice)
        notices = (*notices, *about_divergences(divergent))
        checks["divergences"] = int(divergent.sum())
        posteriors.append(problem.posterior(series, parameters=parameters, diagnostics=checks, notices=notices))
    return {name: np.concatenate(found[name]) for name in ("shared", "scores", "amplitudes")}, posteriors
