"""The model given its outer parameters: where its mode is, and how much probability lies around it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, biject_to

from rtjax.errors import InferenceError, InputError
from rtjax.inference.laplace.form import Form, form_of
from rtjax.inference.laplace.gaussian import Guide, Path, approximate
from rtjax.inference.laplace.rollout import Rollout, White, path_of, rollouts
from rtjax.statespace import sites
from rtjax.statespace.noise import from_normal
from rtjax.statespace.parameters import unconstrain
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel

BLOCK = 32
"""Trajectories are run this many at a time: as draws, or as the candidates of a line search."""

_STRIDES = np.append(0.75 ** np.arange(BLOCK - 1), 0.0)


@dataclass(frozen=True)
class Conditional:
    """A problem's arrays, on the device. Make and use it under ``jax.enable_x64``."""

    form: Form
    model: StateSpaceModel
    series: Series
    steps: Any

    @classmethod
    def of(cls, problem: Problem) -> "Conditional":
        dynamics = problem.dynamics.relaxed() if hasattr(problem.dynamics, "relaxed") else problem.dynamics
        # Through NumPy, because a weakly typed scalar would compile again.
        model, series, steps = jax.device_put(
            jax.tree.map(np.asarray, (dynamics, problem.series, problem.fitted_steps))
        )
        return cls(form_of(model, series), model, series, steps)

    @property
    def noise_shape(self) -> tuple[int, int]:
        return len(jax.tree.leaves(self.series.mask)[0]), self.form.noise

    def guide(self, outer: np.ndarray, path: Path, *, far: bool = False) -> Guide:
        return approximate(self.form, self.model, self.series, self.steps, outer, path, np.bool_(far))

    def run(self, outer: np.ndarray, path: Path, guide: Guide, white: White | None = None) -> Rollout:
        """A block of draws; or, without ``white``, of ever shorter steps towards the approximation's mode."""
        strides = _STRIDES if white is None else np.ones(BLOCK)
        white = white or White(np.zeros((BLOCK, self.form.inner)), np.zeros((BLOCK, *self.noise_shape)))
        return rollouts(self.form, self.model, self.series, outer, path, guide, white, strides)

    def prior_quantiles(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outer and inner vectors with every site at the same normal score of its prior, one row a score."""
        return jax.device_get(_quantiles(self.form, self.model, scores))

    def first_path(self, outer: np.ndarray, inner: np.ndarray) -> Path:
        """The model left to itself, without noise."""
        form, (length, noise) = self.form, self.noise_shape
        size = len(form.copied)
        path = Path(inner, np.zeros((length, noise)), np.zeros((length + 1, size)))
        gain, spread = np.zeros((length, noise, size + form.effects + 1)), np.zeros((length, noise, noise))
        idle = Guide(np.zeros_like(inner), np.zeros(2 * inner.shape), gain, spread, np.zeros(()), np.zeros(()))
        return path_of(form, self.run(outer, path, idle), 0)

    def mode(self, outer: np.ndarray, path: Path, *, far: bool = False, tolerance: float = 0.05) -> Path:
        """Gauss-Newton steps from ``path``, each with a line search, until the log density gains next to nothing."""
        for _ in range(100):
            block = self.run(outer, path, self.guide(outer, path, far=far))
            heights = np.nan_to_num(np.asarray(block.log_joint), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            best = int(np.argmax(heights))
            if not np.isfinite(heights[best]):
                raise InferenceError(
                    "The model gives these data no finite probability near its starting point. "
                    "Check the settings against the data, or try another engine."
                )
            path, gain = path_of(self.form, block, best), heights[best] - heights[-1]
            if not far and gain < tolerance:
                break
            far = far and gain > 10
        return jax.device_put(path)


@jax.jit
def _quantiles(form: Form, model: StateSpaceModel, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    def at(score: jax.Array) -> tuple[jax.Array, jax.Array]:
        def draw(name: str, distribution: Distribution) -> jax.Array:
            try:
                return from_normal(name, distribution, jnp.full(distribution.shape(), score))
            except InputError:  # no quantile function: match the moments instead
                transform = biject_to(distribution.support)
                centre, spread = jax.jvp(transform.inv, (distribution.mean,), (jnp.sqrt(distribution.variance),))
                return transform(centre + score * spread)

        def only(call: sites.Call, effects: bool) -> jax.Array:
            chosen = {name: site for name, site in call.sites.items() if (name in form.effect_names) == effects}
            return unconstrain(call._replace(sites=chosen))

        prior = sites.call(model.prior, draw=draw)
        initial = sites.call(model.initial, prior.value, draw=draw)
        return only(prior, False), jnp.concatenate([only(prior, True), unconstrain(initial)])

    return jax.vmap(at)(scores)
