"""The evidence by optimal bridge sampling (Meng and Wong 1996), with the error of Fruhwirth-Schnatter (2004)."""

import jax
import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Float

from rtjax.inference import parallel

_HALVINGS = 60
_BATCHES = 5  # of each chain, whose means give the error


@parallel.chore
def bridge_sampling(log_ratios: Float[Array, "chain draw 2"]) -> tuple[jax.Array, jax.Array]:
    """The log evidence and its standard error.

    ``log_ratios`` are of the joint density to a proposal's: at the chains' draws, and at as many from the proposal.
    """
    of_chains, of_proposal = log_ratios[..., 0], log_ratios[..., 1].ravel()

    def terms(log: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Their means are equal at the estimate. The first rises with ``log``, and the second falls."""
        return sigmoid(log - of_chains), sigmoid(of_proposal - log)

    def halve(_: jax.Array, ends: jax.Array) -> jax.Array:
        rising, falling = terms(middle := ends.mean())
        return ends.at[(rising.mean() > falling.mean()).astype(int)].set(middle)

    log = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.array([of_chains.min() - 50, of_chains.max() + 50])).mean()
    (rising, falling), size = terms(log), of_chains.shape[1] // _BATCHES
    batches = rising[:, : size * _BATCHES].reshape(-1, size).mean(axis=1)
    variance = (
        jnp.maximum(batches.var(ddof=1) / len(batches), rising.var() / rising.size) + falling.var() / falling.size
    )
    return log, jnp.sqrt(variance) / falling.mean()
