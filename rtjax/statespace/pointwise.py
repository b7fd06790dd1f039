"""The log density of each observed value under each draw of the states, found on the host once the kernels are done."""

from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special

from rtjax.contracts.posterior import Scored
from rtjax.core.negative_binomial import log_pmf
from rtjax.statespace.protocol import Problem

_STEPS_AT_ONCE = 1000  # a density makes several copies of its draws


def scored(problem: Problem, observed: Mapping[str, dist.Distribution]) -> dict[str, Scored]:
    """``observed`` has the distributions of the sites of ``observe``, with leaves of shape (chain, draw, step, ...)."""
    found = {}
    for name, mask in problem.series.mask.items():
        steps = np.flatnonzero(np.reshape(mask, (len(mask), -1)).any(axis=1))
        if not len(steps):
            continue
        seen, values = np.asarray(mask)[steps], np.asarray(problem.series.observed[name], float)[steps]
        parts = []
        for first in range(0, len(steps), _STEPS_AT_ONCE):
            part = slice(first, first + _STEPS_AT_ONCE)
            own = jax.tree.map(lambda leaf, at=steps[part]: np.asarray(leaf)[:, :, at], observed[name])
            with jax.enable_x64(True), np.errstate(all="ignore"):
                parts.append(np.where(seen[part], _log_density(own, values[part]), np.nan))
        hidden = ~seen.reshape(seen.shape + (1,) * (values.ndim - seen.ndim))
        found[name] = Scored(problem.days[steps], np.where(hidden, np.nan, values), np.concatenate(parts, axis=2))
    return found


def _log_density(distribution: dist.Distribution, values: np.ndarray) -> np.ndarray:
    """SciPy has the common families, and needs no compiling."""
    if hasattr(distribution, "log_prob_on_host"):
        return distribution.log_prob_on_host(values)
    own = type(distribution).log_prob
    if np.ndim(jax.tree.leaves(distribution)[0]) == values.ndim + 2:
        if isinstance(distribution, dist.GammaPoisson) and _is_standard(distribution):
            size, rate = np.asarray(distribution.concentration, float), np.asarray(distribution.rate, float)
            return log_pmf(values, size, rate)
        if own is dist.Poisson.log_prob:
            return special.xlogy(values, distribution.rate) - distribution.rate - special.gammaln(values + 1)
        if own is dist.Normal.log_prob:
            scale = np.asarray(distribution.scale, float)
            return -0.5 * ((values - distribution.loc) / scale) ** 2 - np.log(np.sqrt(2 * np.pi) * scale)
    by_step = jax.vmap(lambda one, value: one.log_prob(value))
    return np.asarray(jax.jit(jax.vmap(jax.vmap(by_step, (0, None)), (0, None)))(distribution, values))


def _is_standard(distribution: dist.Distribution) -> bool:
    """A subclass may score something else, such as a range of counts. One that does not can say so."""
    cls = next(cls for cls in type(distribution).__mro__ if "log_prob" in vars(cls))
    return cls.__module__.startswith("numpyro.") or vars(cls).get("has_standard_density", False)
