"""One transition of a chain.

The chain moves in the coordinates in which the Laplace approximation is standard normal. The map from them to the
model's noise is one-to-one with a constant Jacobian, so the target is the exact posterior however poor the
approximation is; a good one only makes trajectories short.
"""

from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation

from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.gaussian import Guide, Path
from rtjax.inference.laplace.rollout import Rollout, White, rollout
from rtjax.statespace.protocol import Series, StateSpaceModel

MOST_DOUBLINGS = 10


class Target(NamedTuple):
    """A position is the outer parameters, then the white inner ones, then the white noise."""

    form: Form
    model: StateSpaceModel
    series: Series
    path: Path
    guide: Guide

    def unfold(self, position: jax.Array) -> Rollout:
        sizes = len(self.form.searched), self.form.inner
        outer, inner, noise = jnp.split(position, [sizes[0], sum(sizes)])
        white = White(inner, noise.reshape(self.path.noise.shape))
        return rollout(self.form, self.model, self.series, outer, self.path, self.guide, white)


class Chain(NamedTuple):
    state: Any
    adaptation: Any
    key: jax.Array


def start(target: Target, position: jax.Array, key: jax.Array) -> Chain:
    return restart(Chain(evaluate(target, position), None, key), 0.05)


def restart(chain: Chain, step_size: float) -> Chain:
    """Begin adapting the step size afresh."""
    adaptation = dual_averaging_adaptation(0.8)[0](step_size)
    return chain._replace(adaptation=jax.tree.map(lambda leaf: jnp.array(leaf, float), adaptation))


@partial(jax.jit, static_argnames="acceptance")
def advance(
    target: Target, chain: Chain, variance: jax.Array, adapting: bool, acceptance: float
) -> tuple[Chain, dict[str, jax.Array]]:
    """The next draw, with ``variance`` as the inverse mass, and its statistics under ArviZ's names."""
    key, here = jax.random.split(chain.key)
    step_size = jnp.exp(jnp.where(adapting, chain.adaptation.log_step_size, chain.adaptation.log_step_size_avg))
    sampler = blackjax.nuts(
        lambda position: target.unfold(position).log_joint, step_size, variance, max_num_doublings=MOST_DOUBLINGS
    )
    state, info = sampler.step(here, chain.state)
    adapted = dual_averaging_adaptation(acceptance)[1](chain.adaptation, jnp.nan_to_num(info.acceptance_rate))
    adaptation = jax.tree.map(partial(jnp.where, adapting), adapted, chain.adaptation)
    statistics = {
        "diverging": info.is_divergent,
        "n_steps": info.num_integration_steps,
        "acceptance_rate": info.acceptance_rate,
        "energy": info.energy,
        "lp": state.logdensity,
        "step_size": step_size,
    }
    return Chain(state, adaptation, key), statistics


@jax.jit
def evaluate(target: Target, position: jax.Array) -> Any:
    return blackjax.nuts.init(position, lambda position: target.unfold(position).log_joint)


@jax.jit
def unfold_all(target: Target, positions: jax.Array) -> tuple[Any, Any, Any]:
    """The parameters, outputs and distributions of the data at positions of shape (chain, draw, position)."""
    result = jax.lax.map(lambda chain: jax.lax.map(target.unfold, chain), positions)
    return result.parameters, result.outputs, result.observed
