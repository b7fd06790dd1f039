"""Stochastic ascent of the bound, in the coordinates in which the current Gaussian is standard normal.

A step is (shift, stretch): the mean moves by root @ shift, and the root becomes root @ (1 + stretch). One learning
rate then suits directions that the data pin down and those that they leave to the prior. The gradient is zero
in the coordinates of the padding, so they stay standard normal.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from rtjax.inference.svi import estimator
from rtjax.inference.svi.start import Gaussian
from rtjax.inference.svi.trajectory import Target
from rtjax.statespace.randomness import branch

WINDOW = 100
"""Steps between two checks of convergence."""

# NovoGrad divides each part by its running norm, so a step's length is bounded. Adam scales entry by entry, and turns
# one run that explodes into a stretch of every entry at once, from which the ascent does not recover.
_OPTIMISER = optax.scale_by_novograd(b1=0.0, b2=0.9, eps=1.0)
_STRETCH = 0.5


class Ascent(NamedTuple):
    gaussian: Gaussian
    optimiser: Any
    log_noise: jax.Array
    """(size,): a running mean of the log of one vector's squared gradient, in each coordinate."""


class Gradient(NamedTuple):
    bound: jax.Array
    shift: jax.Array  # (size,)
    stretch: jax.Array  # (size, size); its expectation is symmetric, by Stein's lemma
    squares: jax.Array  # (size,)


def init(gaussian: Gaussian) -> Ascent:
    return Ascent(gaussian, _OPTIMISER.init(tuple(gaussian)), jnp.zeros_like(gaussian.mean))


def gradient(
    target: Target, form: estimator.GradientForm, batch: int, gaussian: Gaussian, key: jax.Array, pathwise: Any = False
) -> Gradient:
    """Estimates of the bound and of its gradient, from ``batch`` runs of the model."""
    white = target.white(branch(key, 0), batch // estimator.replicates(target.layout, form))
    vectors = gaussian.mean + white @ gaussian.root.T
    values, slopes = estimator.estimate(target, form, vectors, branch(key, 1), pathwise)
    log_q = (
        jax.scipy.stats.norm.logpdf(white).sum(axis=1, where=target.in_use()) - jnp.log(jnp.diag(gaussian.root)).sum()
    )
    # Adding ``white`` gives the entropy's gradient, in a form whose noise cancels that of the prior's.
    slopes = slopes @ gaussian.root + white
    stretch = slopes.T @ white / len(white)
    return Gradient(jnp.mean(values - log_q), slopes.mean(axis=0), stretch, jnp.mean(slopes**2, axis=0))


def _evened(slope: Gradient, log_noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each entry over its noise, which is far larger on days with many counts than on others.

    An entry of the stretch has two estimates, one on each side of the diagonal. They are weighted by their precision.
    """
    precision = jnp.exp(-log_noise)[:, None]
    weighted = precision * slope.stretch
    return slope.shift * jnp.exp(-log_noise / 2), jnp.tril(weighted + weighted.T) / jnp.sqrt(precision + precision.T)


def step(ascent: Ascent, slope: Gradient, rate: jax.Array | float) -> tuple[Ascent, Gradient]:
    """One step along ``slope``. If that is not finite the step is skipped, and the bound that comes back is NaN."""
    mean, root = ascent.gaussian
    slopes = _evened(slope, ascent.log_noise)
    (shift, stretch), optimiser = _OPTIMISER.update(slopes, ascent.optimiser, (mean, root))
    stretch = _STRETCH * rate * stretch
    stretch = jnp.tril(stretch, -1) + jnp.diag(jnp.exp(jnp.diag(stretch)))
    log_noise = optax.incremental_update(jnp.log1p(slope.squares), ascent.log_noise, 0.1)
    moved = Ascent(Gaussian(mean + rate * root @ shift, root @ stretch), optimiser, log_noise)
    finite = jnp.isfinite(slope.bound + log_noise.sum() + jnp.sum(slopes[1] ** 2))
    bound = jnp.where(finite, slope.bound, jnp.nan)
    return jax.tree.map(partial(jnp.where, finite), moved, ascent), slope._replace(bound=bound)


def climb(
    target: Target,
    form: estimator.GradientForm,
    batch: int,
    ascent: Ascent,
    rate: jax.Array,
    key: jax.Array,
    pathwise: Any = False,
) -> tuple[Ascent, jax.Array]:
    """A window of steps, and the bound at each (WINDOW,). A step that is not finite is skipped, and gives NaN."""

    def one(ascent: Ascent, number: jax.Array) -> tuple[Ascent, jax.Array]:
        ascent, slope = step(
            ascent, gradient(target, form, batch, ascent.gaussian, branch(key, number), pathwise), rate
        )
        return ascent, slope.bound

    return jax.lax.scan(one, ascent, jnp.arange(WINDOW))
