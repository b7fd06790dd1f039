"""A filter has no place for static parameters: they are held at given values, or carried in the state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from rtjax.core.pytrees import pytree
from rtjax.errors import InputError, suggest
from rtjax.inference.parallel import is_traced
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import PyTree, StateSpaceModel


@pytree
@dataclass(frozen=True)
class WithoutStatics:
    """The same model, with ``initial`` drawing the free sites of ``prior`` and the state holding their values."""

    model: StateSpaceModel
    held: dict[str, Either]
    free: tuple[str, ...] = field(metadata={"static": True})

    @property
    def copies(self) -> list[str]:
        """The sites at which the free parameters are drawn. Each is also reported under its own name."""
        return [f"drawn {name}" for name in self.free]

    def allows_held(self) -> jax.Array:
        """Whether the prior allows every value that is held."""
        return jnp.array([True, *_allowed(self._prior(self.held), self.held).values()]).all()

    def prior(self) -> None:
        return None

    def initial(self, _: None) -> PyTree:
        values = dict(self.held)
        for name, copy in zip(self.free, self.copies, strict=True):  # a site may depend on those before it
            values[name] = numpyro.sample(copy, self._prior(values).sites[name].distribution)
        prior = self._prior(values)
        sites.restate(prior.log_terms)
        for name, value in (values | prior.outputs).items():
            numpyro.deterministic(name, value)
        return {name: values[name] for name in self.free}, self.model.initial(prior.value)

    def transition(self, _: None, state: PyTree, inputs: PyTree) -> PyTree:
        return state[0], self.model.transition(self._prior(self.held | state[0]).value, state[1], inputs)

    def observe(self, _: None, state: PyTree, inputs: PyTree) -> None:
        self.model.observe(self._prior(self.held | state[0]).value, state[1], inputs)

    def _prior(self, values: Mapping[str, Either]) -> sites.Call:
        return _prior(self.model, values)


def _prior(model: StateSpaceModel, values: Mapping[str, Either]) -> sites.Call:
    def draw(name: str, distribution: Distribution) -> Any:
        return values[name] if name in values else sites.placeholder(name, distribution)

    return sites.call(model.prior, draw=draw)


def without_statics(model: StateSpaceModel, values: Mapping[str, Either]) -> WithoutStatics:
    """Hold the sites named in ``values``, which outside ``jit`` are checked against the prior."""
    known = _prior(model, {}).sites
    held = _matched(known, as_arrays(values))
    if held:
        # Compiled, or NumPyro would refuse a later site's distribution before we can name the value at fault.
        require_allowed(jax.jit(lambda own: _allowed(_prior(model, own), own))(held), values)
    return WithoutStatics(model, held, tuple(name for name in known if name not in held))


def as_arrays(values: Mapping[str, Either]) -> dict[str, Either]:
    """Values that a user gave for parameters, as floats."""
    if not hasattr(values, "items"):
        raise InputError('Give parameters by name, as in {"beta": 3.8}.')
    arrays = {}
    for name, value in values.items():
        try:
            arrays[name] = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"Setting parameters: {name} cannot be {value!r:.40}. Give numbers.") from None
    return arrays


def at_values(model: StateSpaceModel, values: Mapping[str, Either]) -> tuple[sites.Call, dict[str, jax.Array]]:
    """The run of ``prior`` with a value for each of its sites; and by name, whether the prior allows that value."""
    known = _prior(model, {}).sites
    values = _matched(known, values)
    if missing := [name for name in known if name not in values]:
        raise InputError(f"Setting parameters: there is no value for {', '.join(missing)}. Give one for each.")
    prior = _prior(model, values)
    return prior, _allowed(prior, values)


def require_allowed(allowed: Mapping[str, Either], values: Mapping[str, Either]) -> None:
    for name, fine in allowed.items():
        if not is_traced(fine) and not fine:
            raise InputError(f"Setting parameters: {name} = {values[name]} is outside the range that its prior allows.")


def _matched(known: Mapping[str, sites.Site], values: Mapping[str, Either]) -> dict[str, Either]:
    for name, value in values.items():
        if name not in known:
            raise InputError(f"Setting parameters: the model has no parameter {name!r}. {suggest(name, known)}")
        if value.shape != known[name].distribution.shape():
            raise InputError(f"Setting parameters: {name} needs the shape {known[name].distribution.shape()}.")
    return {name: value.astype(known[name].value.dtype) for name, value in values.items()}


def _allowed(prior: sites.Call, values: Mapping[str, Either]) -> dict[str, jax.Array]:
    found = {name: prior.sites[name] for name in values}
    return {name: jnp.all(s.distribution.support(s.value)) & jnp.isfinite(s.value).all() for name, s in found.items()}
