"""One HMC transition of several chains, each in the coordinates in which its node's approximation is standard normal.

A position is (shift, inner, noise). ``shift`` moves the outer parameters a little way from the node's. The map from a
position to the model's unknowns is one-to-one with a constant Jacobian, so the target is exact however poor the
approximation is; a good one only allows long steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc
from jaxtyping import Float

from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.rollout import Node, Setting, White, density_and_gradient


class Tempered(NamedTuple):
    """The approximation times (exact / approximate) to the power ``heat``."""

    setting: Setting
    reach: Float[np.ndarray, "outer shift"]
    heat: Float[np.ndarray, ""]

    def log_density(self, node: Node, position: jax.Array) -> jax.Array:
        """With its gradient attached, for BlackJAX to find."""
        at = jax.lax.stop_gradient(position)
        shift, inner, noise = jnp.split(at, [self.reach.shape[1], self.reach.shape[1] + self.setting.form.inner])
        white = White(inner, noise.reshape(node.path.noise.shape))
        moved = node._replace(outer=node.outer + self.reach @ shift)
        log_joint, (of_outer, of_white) = density_and_gradient(self.setting, moved, white)
        slope = jnp.concatenate([of_outer @ self.reach, of_white.inner, of_white.noise.ravel()])
        fitted = jnp.arange(len(at)) < len(shift) + len(inner) + self.setting.steps * self.setting.form.noise
        normal = jnp.where(jnp.arange(len(at)) < len(shift), 1.0, fitted * (1 - self.heat))
        exact = log_joint + node.feedback.log_volume - node.feedback.log_marginal + slope @ (position - at)
        return self.heat * exact - 0.5 * jnp.sum(normal * position**2)


@kernel
def _transitions(
    target: Tempered,
    nodes: Node,
    states: hmc.HMCState,
    step_sizes: jax.Array,
    inverse_mass: jax.Array,
    leaps: jax.Array,
    seed: jax.Array,
) -> tuple[hmc.HMCState, jax.Array]:
    def one(key: jax.Array, node: Node, state: hmc.HMCState, step_size: jax.Array) -> tuple[hmc.HMCState, jax.Array]:
        def log_density(position: jax.Array) -> jax.Array:
            return target.log_density(node, position)

        state, info = hmc.build_kernel()(key, state, log_density, step_size, inverse_mass, leaps)
        return state, info.acceptance_rate

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), len(step_sizes)), nodes, states, step_sizes)


def advance(
    target: Tempered,
    nodes: Node,
    positions: np.ndarray,
    step_sizes: np.ndarray,
    inverse_mass: np.ndarray,
    leaps: int,
    seed: int,
) -> tuple[hmc.HMCState, jax.Array]:
    """The chains' next states, and the chance with which each was accepted.

    A first step of no length finds the density and gradient at ``positions``, so that these compile only once.
    """
    unknown = hmc.HMCState(positions, np.full(len(positions), -1e300), np.zeros(positions.shape))
    states, _ = _transitions(target, nodes, unknown, 0 * step_sizes, inverse_mass, np.asarray(1), np.asarray(seed))
    return _transitions(target, nodes, states, step_sizes, inverse_mass, np.asarray(leaps), np.asarray(seed))
