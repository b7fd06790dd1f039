"""One NUTS transition of the states, given the outer parameters.

It moves in the coordinates in which those parameters' Laplace approximation is standard normal. The map from them to
the model's noise is one-to-one with a constant Jacobian, so the target is the exact posterior however poor the
approximation is; a good one only makes trajectories short.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation

from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.rollout import Draw, Node, Setting, White, density_and_gradient, rollout


class WhitePosterior(NamedTuple):
    """A position is the white inner parameters, then the white noise."""

    setting: Setting
    node: Node

    def white(self, position: jax.Array) -> White:
        inner, noise = jnp.split(position, [self.setting.form.inner])
        return White(inner, noise.reshape(self.node.path.noise.shape))

    def log_density(self, position: jax.Array) -> jax.Array:
        """With its gradient attached, for BlackJAX to find. The noise after the data is standard normal."""
        at, form = jax.lax.stop_gradient(position), self.setting.form
        log_joint, (_, slopes) = density_and_gradient(self.setting, self.node, self.white(at))
        slope = jnp.concatenate([slopes.inner, slopes.noise.ravel()])
        later = jnp.arange(len(at)) >= form.inner + self.setting.steps * form.noise
        return log_joint + self.node.feedback.log_volume + slope @ (position - at) - 0.5 * jnp.sum(later * position**2)


def first_adaptation() -> DualAveragingAdaptationState:
    return jax.tree.map(lambda leaf: jnp.array(leaf, float), dual_averaging_adaptation(0.8)[0](0.1))


@kernel
def advance(
    target: WhitePosterior,
    position: jax.Array,
    adaptation: DualAveragingAdaptationState,
    key: jax.Array,
    adapting: jax.Array,
    acceptance: float,
) -> tuple[jax.Array, DualAveragingAdaptationState, dict[str, jax.Array]]:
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


@kernel
def evaluate(target: WhitePosterior, position: jax.Array, days: jax.Array) -> tuple[jax.Array, Draw]:
    """The log density of the outer parameters and of what decides the fitted steps; and the draw."""
    result = rollout(*target, target.white(position), 1.0, days)
    return result.log_joint + target.node.feedback.log_volume, result.draw
