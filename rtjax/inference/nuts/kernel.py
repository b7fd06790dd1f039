"""One NUTS transition of the states, given the outer parameters.

It moves in the coordinates in which those parameters' Laplace approximation is standard normal. The map from them to
the model's noise is one-to-one with a constant Jacobian, so the target is the exact posterior however poor the
approximation is; a good one only makes trajectories short.
"""

from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation

from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.gaussian import Guide, Path
from rtjax.inference.laplace.rollout import Rollout, White, rollout
from rtjax.statespace.protocol import Series, StateSpaceModel


class Target(NamedTuple):
    """A position is the white inner parameters, then the white noise."""

    form: Form
    model: StateSpaceModel
    series: Series
    outer: Any
    path: Path
    guide: Guide

    def unfold(self, position: jax.Array) -> Rollout:
        inner, noise = jnp.split(position, [self.form.inner])
        return rollout(*self, White(inner, noise.reshape(self.path.noise.shape)))

    def log_density(self, position: jax.Array) -> jax.Array:
        """Of the position and the outer parameters together."""
        return self.unfold(position).log_joint + self.guide.log_volume


def first_adaptation() -> Any:
    return jax.tree.map(lambda leaf: jnp.array(leaf, float), dual_averaging_adaptation(0.8)[0](0.1))


@jax.jit
def advance(
    target: Target, position: jax.Array, adaptation: Any, key: jax.Array, adapting: jax.Array, acceptance: jax.Array
) -> tuple[jax.Array, Any, dict[str, jax.Array]]:
    """The next position and step size, and the transition's statistics under ArviZ's names."""
    step_size = jnp.exp(jnp.where(adapting, adaptation.log_step_size, adaptation.log_step_size_avg))
    sampler = blackjax.nuts(target.log_density, step_size, jnp.ones_like(position))
    start = sampler.init(position)
    state, info = sampler.step(key, start)
    adapted = dual_averaging_adaptation(acceptance)[1](adaptation, jnp.nan_to_num(info.acceptance_rate))
    statistics = {
        "diverging": info.is_divergent,
        "n_steps": info.num_integration_steps,
        "acceptance_rate": info.acceptance_rate,
        "energy": info.energy,
        "lp": jnp.where(jnp.isfinite(start.logdensity_grad).all(), state.logdensity, jnp.nan),
        "step_size": step_size,
    }
    return state.position, jax.tree.map(lambda new, old: jnp.where(adapting, new, old), adapted, adaptation), statistics


@jax.jit
def evaluate(target: Target, position: jax.Array) -> tuple[jax.Array, tuple[Any, Any, Any]]:
    """The log density; and the parameters, outputs and distributions of the data."""
    result = target.unfold(position)
    return result.log_joint + target.guide.log_volume, (result.parameters, result.outputs, result.observed)
