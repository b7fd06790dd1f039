"""The figures of ``convergence.summary`` as a pure function, by BlackJAX, since ArviZ cannot be traced."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rtjax.inference.convergence import DRAWS_A_COLUMN, STUCK

Columns = Float[Array, "chain draw column"]


def summary(parameters: Iterable[jax.Array], others: Iterable[jax.Array]) -> dict[str, jax.Array]:
    """The worst R-hat and ESS of arrays (chain, draw, ...), and the multivariate PSRF of the former, or else 0."""
    from blackjax import diagnostics  # slow to import

    parameters, others = ([_columns(draws) for draws in arrays] for arrays in (parameters, others))
    every = jnp.concatenate(parameters + others, axis=2)
    varies, shape, count = _varies(every), every.shape[2:], sum(draws.shape[2] for draws in parameters)
    rhat = jnp.nan_to_num(diagnostics.rhat(every).reshape(shape), nan=STUCK, posinf=STUCK)
    found = {"rhat": jnp.max(rhat, where=varies, initial=0.0)}
    for name, function in (("ess_bulk", diagnostics.ess_bulk), ("ess_tail", diagnostics.ess_tail)):
        ess = jnp.nan_to_num(function(every).reshape(shape), nan=1.0)
        found[name] = jnp.min(ess, where=varies, initial=jnp.inf)
    return found | {"multivariate_psrf": _psrf(every[:, :, :count], varies[:count]) if count else jnp.zeros(())}


def _columns(draws: jax.Array) -> Columns:
    return draws.reshape(*draws.shape[:2], draws[0, 0].size).astype(float)


def _varies(draws: Columns) -> Bool[Array, " column"]:
    return jnp.ptp(draws, axis=(0, 1)) > 1e-12 * jnp.abs(draws).max(axis=(0, 1))


def _psrf(columns: Columns, varies: jax.Array) -> jax.Array:
    """In a basis where all draws together have unit covariance, the worst direction has the most between chains."""
    chains, draws, _ = columns.shape
    flat = jax.lax.collapse(columns, 0, 2)
    left, values, _ = jnp.linalg.svd(jnp.where(varies, (flat - flat.mean(0)) / flat.std(0), 0.0), full_matrices=False)
    independent = values > max(1e-7, 100 * jnp.finfo(flat.dtype).eps) * values[0]
    means = (left * independent).reshape(chains, draws, -1).mean(axis=1)
    share = draws * jnp.linalg.svd(means, compute_uv=False)[0] ** 2  # of the sum of squares
    ratio = share / jnp.maximum(1 - share, 1e-12) * chains * (draws - 1) / (draws * (chains - 1))
    psrf = jnp.minimum((draws - 1) / draws + (chains + 1) / chains * ratio, STUCK)
    return jnp.where(independent.any() & (independent.sum() <= draws / DRAWS_A_COLUMN), psrf, 0.0)
