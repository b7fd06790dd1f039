"""The paper's hybrid gradient (its Theorem 1): pathwise for continuous sites, the score function for discrete ones.

Both forms estimate, without bias, f(vector) = log p(vector) + E[log p(data | vector, n)] and its gradient, where the
discrete draws n come from the model given the vector. The warm-up's ``pathwise`` gradient is less noisy, but biased.
"""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp

from rtjax.inference.svi.trajectory import Layout, Target, trajectory
from rtjax.statespace.randomness import branches

GradientForm = Literal["leave-one-out", "paper"]

REPLICATES = 2


def replicates(layout: Layout, form: GradientForm) -> int:
    """How many runs of the model share each vector."""
    return REPLICATES if layout.discrete and form == "leave-one-out" else 1


def estimate(
    target: Target, form: GradientForm, vectors: jax.Array, key: jax.Array, pathwise: Any
) -> tuple[jax.Array, jax.Array]:
    """Estimates of f (vector,) and of its gradient (vector, size) at each of ``vectors`` (vector, size)."""
    count, runs = len(vectors), replicates(target.layout, form)

    def surrogate(vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        keys = branches(key, (count * runs,))
        run = partial(trajectory, target, pathwise=pathwise)
        paths = jax.vmap(run)(jnp.repeat(vectors, runs, axis=0), keys)
        values = paths.rewards.sum(axis=1) + paths.log_noise
        total = values.sum()
        if target.layout.discrete:
            rewards = jax.lax.stop_gradient(paths.rewards).reshape(count, runs, -1)
            weights = _whole_series(rewards) if form == "paper" else _later_days(rewards)
            total += jnp.sum(weights * paths.scores.reshape(rewards.shape))
        return total / runs, values.reshape(count, runs).mean(axis=1)

    gradients, values = jax.grad(surrogate, has_aux=True)(vectors)
    return values, gradients


def _whole_series(rewards: jax.Array) -> jax.Array:
    """Every score is weighted by the whole log likelihood, less the batch's mean as a control variate.

    That mean holds the run itself, which shrinks the estimate by (b - 1) / b. This undoes the shrinking.
    """
    batch = rewards[..., 0].size
    # Only the draws of ``initial`` can change the density of the static sites.
    totals = rewards[..., 1:].sum(axis=-1, keepdims=True) + jnp.zeros_like(rewards).at[..., 0].set(rewards[..., 0])
    return (totals - totals.mean(axis=(0, 1))) * batch / (batch - 1)


def _later_days(rewards: jax.Array) -> jax.Array:
    """A day's draws cannot change earlier data, so only the rest counts, less its mean in the vector's other runs."""
    to_come = jax.lax.cumsum(rewards, axis=2, reverse=True)
    others = (to_come.sum(axis=1, keepdims=True) - to_come) / (rewards.shape[1] - 1)
    return to_come - others
