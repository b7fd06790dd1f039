"""Run one of a model's four functions with its sample sites filled in by the caller."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax.extend.core import get_opaque_trace_state
from numpyro import handlers
from numpyro.distributions import (
    BernoulliLogits,
    BernoulliProbs,
    CategoricalLogits,
    CategoricalProbs,
    DiscreteUniform,
    Distribution,
)
from numpyro.primitives import Messenger, apply_stack

from rtjax.errors import InputError
from rtjax.statespace import statements
from rtjax.statespace.arrays import Either
from rtjax.statespace.counts import with_exact_sampler
from rtjax.statespace.protocol import PyTree, StateSpaceModel
from rtjax.statespace.statements import Term

Draw = Callable[[str, Distribution], Any]
"""Gives the value of a site from its name and distribution."""

_INDEXES = (BernoulliLogits, BernoulliProbs, CategoricalLogits, CategoricalProbs, DiscreteUniform)


class Site(NamedTuple):
    distribution: Distribution
    value: jax.Array
    infer: dict[str, Any]


class Call(NamedTuple):
    """What a function returned, its sample sites in order, and its deterministic sites."""

    value: PyTree
    sites: dict[str, Site]
    outputs: dict[str, jax.Array]
    score: jax.Array | float = 0.0
    """The sum of what was given to ``add_score``."""
    terms: tuple[Term, ...] = ()
    """The sites with ``obs=`` and the factors, which are not among ``sites``."""

    @property
    def log_terms(self) -> dict[str, jax.Array]:
        """The log density of those, by name."""
        return statements.log_densities(self.terms)


class _Fill(Messenger):
    def __init__(self, draw: Draw) -> None:
        super().__init__()
        self.draw, self.score = draw, 0.0
        self.sites: dict[str, Site] = {}
        self.outputs: dict[str, jax.Array] = {}
        self.terms: list[Term] = []
        self.trace = get_opaque_trace_state()

    def process_message(self, msg: dict[str, Any]) -> None:
        if statements.is_term(msg):
            if get_opaque_trace_state() != self.trace:
                raise InputError(
                    f"The site {msg['name']!r} is within a JAX transformation such as jit, vmap, scan or cond, where "
                    "no engine can count it. Return the numbers from there, and put the site after it."
                )
            self.terms.append(Term.of(msg))
            return
        statements.require_supported(msg)
        if msg["type"] == "sample":
            distribution, shape = msg["fn"], msg["kwargs"].get("sample_shape", ())
            if distribution.event_shape:
                distribution = with_exact_sampler(distribution)
            if shape:
                distribution = distribution.expand_by(shape)
            msg["value"] = self.draw(msg["name"], distribution)
            self.sites[msg["name"]] = Site(distribution, msg["value"], msg.get("infer") or {})
        elif msg["type"] == "deterministic":
            self.outputs[msg["name"]] = jnp.asarray(msg["value"])
        elif msg["type"] == "control_flow":  # NumPyro's scan or cond: its sites come afterwards, and a draw is refused
            msg["kwargs"]["rng_key"] = jax.random.key(0)
        elif msg["type"] == "rtjax_score":
            self.score += msg["value"]
        elif msg["type"] == "rtjax_inspects":
            msg["value"] = getattr(self.draw, "inspects_counts", False)


def call(function: Callable[..., PyTree], *args: PyTree, draw: Draw) -> Call:
    """Run ``function`` with each sample site's value given by ``draw``. No site reaches an outer handler."""
    fill = _Fill(draw)
    with handlers.block(), fill:
        value = function(*args)
    return Call(value, fill.sites, fill.outputs, fill.score, tuple(fill.terms))


def plus_terms(total: Any, *log_terms: Mapping[str, jax.Array], counted: Either | bool = True) -> Any:
    """``total`` with these terms added where they are ``counted``. Without terms, it adds nothing to a program."""
    logs = [log for own in log_terms for log in own.values()]
    return total + jnp.where(counted, sum(logs), 0.0) if logs else total


def restate(log_terms: Mapping[str, jax.Array]) -> None:
    """Hand the caller the terms of an inner ``call``, which it has not seen."""
    for name, log in log_terms.items():
        numpyro.factor(name, log)


def add_score(score: jax.Array) -> None:
    """Hand the caller the score of draws that it does not see as sites."""
    apply_stack({"type": "rtjax_score", "name": "_score", "value": score})


def counts_are_inspected() -> bool:
    """Whether the caller's ``Draw`` has ``inspects_counts``: it needs each discrete site's own distribution."""
    return apply_stack({"type": "rtjax_inspects", "name": "_inspects", "value": False})["value"]


def given(values: Mapping[str, Either]) -> Draw:
    """Each site takes its entry of ``values``."""
    return lambda name, _: values[name]


def seeded(key: jax.Array) -> Draw:
    """Each site is sampled on its own, from a key."""
    seen: list[str] = []

    def draw(name: str, distribution: Distribution) -> jax.Array:
        statements.require_proper(name, distribution)
        seen.append(name)
        return with_exact_sampler(distribution).sample(jax.random.fold_in(key, len(seen)))

    return draw


def placeholder(name: str, distribution: Distribution) -> jax.Array:
    """Some value in the site's support, for finding names and shapes without sampling."""
    indexes = isinstance(distribution, _INDEXES)  # a model may use these to index an array
    return jnp.asarray(distribution.support.feasible_like(jnp.zeros(distribution.shape())), int if indexes else float)


def observe(
    model: StateSpaceModel, params: PyTree, state: PyTree, inputs: PyTree, observed: Mapping[str, Either]
) -> Call:
    """Run ``observe`` on one step's data. A site without data gets a placeholder: it is only predicted."""

    def draw(name: str, distribution: Distribution) -> jax.Array:
        return observed[name] if name in observed else placeholder(name, distribution)

    return call(model.observe, params, state, inputs, draw=draw)


def observe_has_terms(model: StateSpaceModel, params: PyTree, states: PyTree, inputs: PyTree) -> bool:
    """Nothing is computed. The particle is the first axis of ``states``."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), states)
    return bool(jax.eval_shape(lambda state: observe(model, params, state, inputs, {}).log_terms, one))


def log_likelihood(observation: Call, mask: Mapping[str, Either]) -> jax.Array:
    """The log density of the values of one ``observe`` call that were really observed, without its terms."""
    total = jnp.zeros(())
    for name, seen in mask.items():
        site = observation.sites[name]
        total += jnp.where(seen, site.distribution.log_prob(site.value), 0.0).sum()
    return total
