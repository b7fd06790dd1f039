"""A model's sample sites as switches and Gaussian noise, and its state as a regime and a vector."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from rtjax.errors import InputError
from rtjax.statespace import sites, statements
from rtjax.statespace.noise import from_normal
from rtjax.statespace.parameters import constrain, free_shape
from rtjax.statespace.protocol import History, PyTree, Series, StateSpaceModel, is_history
from rtjax.statespace.samplers import unwrapped

_BERNOULLI = (dist.BernoulliProbs, dist.BernoulliLogits)
_SWITCHES = (dist.CategoricalProbs, dist.CategoricalLogits, *_BERNOULLI)
_TINY = 1e-9


class Sites(NamedTuple):
    """The sample sites of one function."""

    switches: tuple[tuple[str, int], ...]
    """The name of each Categorical or Bernoulli site, and the number of its values."""
    noise: int
    """The size of all other sites together."""


class Fill:
    """A ``Draw`` that takes switches from ``outcome`` (a vector, or a key to sample with), and the rest from noise."""

    inspects_counts = True

    def __init__(self, outcome: jax.Array | None = None, noise: jax.Array | None = None) -> None:
        self.outcome, self.noise = outcome, noise
        self.sites = Sites((), 0)
        self.log_prob = jnp.zeros(())  # of the switches

    def __call__(self, name: str, distribution: dist.Distribution) -> jax.Array:
        statements.require_proper(name, distribution)
        if isinstance(getattr(distribution, "base_dist", distribution), _SWITCHES):
            return self._switch(name, distribution)
        first, shape = self.sites.noise, distribution.shape()
        self.sites = self.sites._replace(noise=first + math.prod(shape))
        noise = jnp.zeros(shape) if self.noise is None else self.noise[first : self.sites.noise].reshape(shape)
        try:
            return from_normal(name, distribution, noise)
        except InputError:
            mean, variance = moments_of(name, distribution)
            value = mean + jnp.sqrt(jnp.maximum(variance, _TINY)) * noise
            lowest = getattr(distribution.support, "lower_bound", None)
            return value if lowest is None else jnp.maximum(value, lowest + _TINY)

    def _switch(self, name: str, distribution: dist.Distribution) -> jax.Array:
        if distribution.shape():
            raise InputError(f"The site {name!r} is an array of discrete choices. Sample each alone, or use particle.")
        place = len(self.sites.switches)
        values = 2 if isinstance(distribution, _BERNOULLI) else distribution.probs.shape[-1]
        self.sites = self.sites._replace(switches=(*self.sites.switches, (name, values)))
        if self.outcome is None:
            return jnp.zeros((), int)
        if jnp.issubdtype(self.outcome.dtype, jax.dtypes.prng_key):
            return distribution.sample(jax.random.fold_in(self.outcome, place))
        self.log_prob += distribution.log_prob(self.outcome[place])
        return self.outcome[place]


def moments_of(name: str, distribution: dist.Distribution) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance of a site whose elements are independent, in the site's shape."""
    base = unwrapped(distribution)
    try:
        if not base.event_shape:
            return jnp.broadcast_to(base.mean, distribution.shape()), jnp.broadcast_to(
                base.variance, distribution.shape()
            )
    except NotImplementedError:
        pass
    raise InputError(
        f"A Gaussian filter needs independent values with a mean and a variance, which the site {name!r} "
        f"({type(base).__name__}) does not give. Use another distribution there, or the engine pmmh."
    )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Flat:
    """Sizes and order. The vector holds a state's float leaves and the logarithms of its histories."""

    tree: jax.tree_util.PyTreeDef
    parts: tuple[tuple[str, tuple[int, ...]], ...]
    """For each part of the state: ``history``, ``float`` or the dtype of a part of the regime; and its shape."""
    parameters: int
    initial: Sites
    transition: Sites
    outputs: tuple[tuple[str, tuple[int, ...]], ...]
    """The deterministic sites of ``transition``, and their shapes."""
    normal_data: bool

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for kind, shape in self.parts if kind in ("float", "history"))

    def params(self, model: StateSpaceModel, theta: jax.Array) -> PyTree:
        """What ``prior`` returns at the unconstrained vector ``theta``."""
        return constrain(model.prior, theta).value

    def pack(self, state: PyTree) -> tuple[jax.Array, jax.Array]:
        """The regime and the vector of a state."""
        regime, vector = [jnp.zeros(0, int)], [jnp.zeros(0)]
        for (kind, _), part in zip(self.parts, jax.tree.leaves(state, is_leaf=is_history), strict=True):
            values = jnp.log(part.values) if kind == "history" else jnp.ravel(part)
            (vector if kind in ("float", "history") else regime).append(values)
        return jnp.concatenate(regime, dtype=int), jnp.concatenate(vector, dtype=float)

    def unpack(self, vector: jax.Array, regime: Any = ()) -> PyTree:
        """The state of a vector and a regime. What lies beyond the state in either is ignored."""
        parts: list[Any] = []
        for kind, shape in self.parts:
            size = math.prod(shape)
            if kind in ("float", "history"):
                parts.append(History(jnp.exp(vector[:size])) if kind == "history" else vector[:size].reshape(shape))
                vector = vector[size:]
            else:
                parts.append(regime[:size].reshape(shape).astype(kind))
                regime = regime[size:]
        return jax.tree.unflatten(self.tree, parts)


@jax.jit
def flat_of(model: StateSpaceModel, series: Series) -> Flat:
    """Computes nothing: ``jit`` serves to trace the model once for each set of shapes. ``series`` is one step's."""
    prior = sites.call(model.prior, draw=sites.placeholder)
    for name, site in prior.sites.items():
        if site.distribution.support.is_discrete:
            raise InputError(f"A Gaussian filter cannot fit the discrete parameter {name!r}. Make it continuous.")
    first, later = Fill(), Fill()
    start = sites.call(model.initial, prior.value, draw=first)
    step = sites.call(model.transition, prior.value, start.value, series.inputs, draw=later)
    seen = sites.observe(model, prior.value, step.value, series.inputs, series.observed)
    if terms := prior.terms + start.terms + step.terms + seen.terms:
        raise InputError(
            f"ekf and mixture cannot count the site {terms[0].name!r}, which has obs= or is a numpyro.factor. Use the "
            "engine laplace or pmmh."
        )
    if masked := [name for name, site in seen.sites.items() if statements.is_masked(site.distribution)]:
        raise InputError(f"ekf and mixture cannot mask the site {masked[0]!r}. Leave those cells of the data empty.")
    switching = bool(first.sites.switches or later.sites.switches)

    def describe(part: Any) -> tuple[str, tuple[int, ...]]:
        if is_history(part):
            return "history", part.values.shape
        dtype = np.dtype(jnp.result_type(part))
        return dtype.name if switching and dtype.kind in "iub" else "float", jnp.shape(part)

    parts, tree = jax.tree.flatten(step.value, is_leaf=is_history)
    return Flat(
        tree=tree,
        parts=tuple(map(describe, parts)),
        parameters=sum(math.prod(free_shape(site.distribution)) for site in prior.sites.values()),
        initial=first.sites,
        transition=later.sites,
        outputs=tuple((name, value.shape) for name, value in step.outputs.items()),
        normal_data=all(isinstance(site.distribution, dist.Normal) for site in seen.sites.values()),
    )
