"""A filter has no place for static parameters: they are held at given values, or carried in the state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from rtjax.errors import InputError, suggest
from rtjax.statespace import sites
from rtjax.statespace.protocol import PyTree, StateSpaceModel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithoutStatics:
    """The same model, with ``initial`` drawing the free sites of ``prior`` and the state holding their values."""

    model: StateSpaceModel
    held: dict[str, Any]
    free: tuple[str, ...] = field(metadata={"static": True})

    @property
    def copies(self) -> list[str]:
        """The sites at which the free parameters are drawn. Each is also reported under its own name."""
        return [f"drawn {name}" for name in self.free]

    def prior(self) -> None:
        return None

    def initial(self, _: None) -> PyTree:
        values = dict(self.held)
        for name, copy in zip(self.free, self.copies, strict=True):  # a site may depend on those before it
            values[name] = numpyro.sample(copy, self._prior(values).sites[name].distribution)
        prior = self._prior(values)
        for name, value in (values | prior.outputs).items():
            numpyro.deterministic(name, value)
        return {name: values[name] for name in self.free}, self.model.initial(prior.value)

    def transition(self, _: None, state: PyTree, inputs: PyTree) -> PyTree:
        return state[0], self.model.transition(self._prior(self.held | state[0]).value, state[1], inputs)

    def observe(self, _: None, state: PyTree, inputs: PyTree) -> None:
        self.model.observe(self._prior(self.held | state[0]).value, state[1], inputs)

    def _prior(self, values: Mapping[str, Any]) -> sites.Call:
        return _prior(self.model, values)


def _prior(model: StateSpaceModel, values: Mapping[str, Any]) -> sites.Call:
    def draw(name: str, distribution: Distribution) -> Any:
        return values[name] if name in values else sites.placeholder(name, distribution)

    return sites.call(model.prior, draw=draw)


def without_statics(model: StateSpaceModel, values: Mapping[str, Any]) -> WithoutStatics:
    """Hold the sites named in ``values``, which are checked against the prior."""
    held = {name: np.asarray(value, float) for name, value in values.items()}
    known = _prior(model, {}).sites
    for name, value in held.items():
        if name not in known:
            raise InputError(f"Setting parameters: the model has no parameter {name!r}. {suggest(name, known)}")
        if value.shape != known[name].distribution.shape():
            raise InputError(f"Setting parameters: {name} needs the shape {known[name].distribution.shape()}.")
    for name, site in _prior(model, held).sites.items() if held else ():
        if name in held and not np.all(site.distribution.support(site.value)):
            raise InputError(f"Setting parameters: {name} = {values[name]} is outside the range that its prior allows.")
    return WithoutStatics(model, held, tuple(name for name in known if name not in held))
