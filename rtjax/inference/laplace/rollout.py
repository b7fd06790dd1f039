"""Run the exact model under a guide's feedback. The result is a draw, and its importance weight is exact."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.gaussian import Guide, Path
from rtjax.statespace import sites
from rtjax.statespace.protocol import Series, StateSpaceModel


class White(NamedTuple):
    """The coordinates in which the approximation is standard normal."""

    inner: Any  # (inner,)
    noise: Any  # (step, noise)


class Rollout(NamedTuple):
    log_joint: jax.Array
    """log p(data, outer, inner, noise), without the noise's constant."""
    inner: jax.Array
    noise: jax.Array  # (step, noise)
    first: jax.Array  # (coordinate,)
    fresh: jax.Array  # (step, fresh)
    parameters: dict[str, jax.Array]
    outputs: dict[str, jax.Array]  # (step, ...)
    observed: dict[str, Any]
    """The distributions of the sites of ``observe``, stacked by step."""


def rollout(
    form: Form,
    model: StateSpaceModel,
    series: Series,
    outer: jax.Array,
    path: Path,
    guide: Guide,
    white: White,
    stride: jax.Array | float = 1.0,
) -> Rollout:
    """One trajectory. A ``stride`` below 1 takes only that part of the Gauss-Newton step from ``path``."""
    inner = path.inner + stride * guide.shift + guide.factor @ white.inner
    prior, initial, log_prior = form.start(model, outer, inner)
    size = len(form.copied)
    # All of the noise that does not depend on the state is found before the loop.
    fixed = (
        guide.gain[:, :, size:-1] @ (inner - path.inner)[: form.effects]
        - jnp.einsum("tnc,tc->tn", guide.gain[:, :, :size], path.coordinates[:-1])
        + stride * guide.gain[:, :, -1]
        + (1 - stride) * path.noise
        + jnp.sum(guide.spread * white.noise[:, None, :], axis=-1)
    )

    def step(carry: tuple[Any, jax.Array], slices: tuple[Series, jax.Array, jax.Array]) -> tuple[Any, Any]:
        (state, coordinates), (now, gain, fixed) = carry, slices
        noise = fixed + gain @ coordinates
        moved = form.step(model, prior.value, state, now.inputs, noise)
        fresh = form.coordinates(moved.value, fresh_only=True)
        seen = sites.observe(model, prior.value, moved.value, now.inputs, now.observed)
        observed = {name: site.distribution for name, site in seen.sites.items()}
        return (moved.value, form.advance(coordinates, fresh)), (noise, fresh, moved.outputs | seen.outputs, observed)

    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), initial.value)
    first = form.coordinates(state)
    _, (noise, fresh, outputs, observed) = jax.lax.scan(step, (state, first), (series, guide.gain[:, :, :size], fixed))

    log_joint = log_prior - 0.5 * jnp.sum(noise**2)
    for name, mask in series.mask.items():
        densities = jax.vmap(lambda one, value: one.log_prob(value))(observed[name], series.observed[name])
        log_joint += jnp.where(mask, densities, 0.0).sum()
    parameters = {name: site.value for name, site in prior.sites.items()} | prior.outputs | initial.outputs
    parameters |= {name: site.value for name, site in initial.sites.items() if not jnp.ndim(site.value)}
    return Rollout(log_joint, inner, noise, first, fresh, parameters, outputs, observed)


@jax.jit
def rollouts(
    form: Form,
    model: StateSpaceModel,
    series: Series,
    outer: jax.Array,
    path: Path,
    guide: Guide,
    white: White,
    strides: jax.Array,
) -> Rollout:
    """A block of trajectories, along the first axis of ``white`` and ``strides``."""
    return jax.vmap(lambda *one: rollout(form, model, series, outer, path, guide, *one))(white, strides)


def path_of(form: Form, block: Rollout, index: int) -> Path:
    """One trajectory of a block, with the copies in its histories filled in."""
    copied, fresh = form.copied, np.asarray(block.fresh)[index]
    coordinates = np.empty((len(fresh) + 1, len(copied)))
    coordinates[0] = np.asarray(block.first)[index]
    coordinates[1:, ~copied] = fresh
    for column in np.flatnonzero(copied):
        coordinates[1:, column] = coordinates[:-1, column - 1]
    return Path(np.asarray(block.inner)[index], np.asarray(block.noise)[index], coordinates)
