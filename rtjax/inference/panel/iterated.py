"""Marginalised panel iterated filtering (Breto, Ionides and King 2020; Wheeler, Abkemeier and Ionides 2025).

An iteration takes one pass of IF2 through each unit in turn. The swarm of the shared parameters goes on from one unit
to the next, and each unit keeps a swarm of its own ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from rtjax.inference import parallel
from rtjax.inference.if2 import climbing
from rtjax.inference.if2.climbing import Aim, Given, Schedule, Swarms, Terrain
from rtjax.inference.if2.kernel import Carrier
from rtjax.inference.particle.steps import Units
from rtjax.statespace.arrays import Either
from rtjax.statespace.parameters import Unconstrained
from rtjax.statespace.sites import Call, call


class Layout(NamedTuple):
    """Each unit has a *vector* of all free parameters, unconstrained. The shared ones are alike in all."""

    units: Units
    held: dict[str, Either]  # (unit, ...)
    shared: Bool[Either, " parameter"]

    def carrier(self, unit: Any) -> Carrier:
        return Carrier(self.units.at(unit).model, {name: jnp.asarray(own)[unit] for name, own in self.held.items()})

    def prior(self, unit: Any, vector: jax.Array) -> tuple[Call, jax.Array, jax.Array]:
        """The model's ``prior``, and the log densities of the shared part of the vector and of the rest."""
        carrier, free, parts = self.carrier(unit), Unconstrained(vector), [jnp.zeros(2)]

        def draw(name: str, distribution: Any) -> Either:
            if name in carrier.held:
                return carrier.held[name]
            shared, free.log_prior = jnp.asarray(self.shared)[free.used], jnp.zeros(())
            value = free(name, distribution)
            parts.append(jnp.where(jnp.array([shared, ~shared]), free.log_prior, 0.0))
            return value

        prior = call(carrier.model.prior, draw=draw)
        shared, own = sum(parts[1:], parts[0])
        return prior, shared, own


class PanelSwarms(NamedTuple):
    particles: Float[Either, "*start unit particle parameter"]
    correlations: Float[Either, "*start unit parameter parameter"]
    seeds: UInt32[Either, "*start unit 2"]


class Iteration(NamedTuple):
    means: Float[Array, "*start unit parameter"]
    log_likelihood: Float[Array, "*start"]
    """Of the perturbed model."""


@parallel.by_row
def iterate(given: tuple[Layout, Terrain, Schedule], swarms: PanelSwarms) -> tuple[PanelSwarms, Iteration]:
    """One iteration. The ``Schedule`` is that of one pass."""
    (layout, terrain, schedule), count = given, len(swarms.seeds)
    # The shared parameters take a step before each unit, and all those steps add up to one of the usual size.
    terrain = terrain._replace(scales=terrain.scales * jnp.where(layout.shared, count**-0.5, 1.0))

    def through(passed_on: jax.Array, slices: tuple[jax.Array, PanelSwarms]) -> tuple[jax.Array, tuple]:
        unit, (particles, correlations, seed) = slices
        swarm = Swarms(jnp.where(layout.shared, passed_on, particles), correlations, layout.carrier(unit).held, seed)
        own = Given(*layout.units.at(unit), terrain, schedule, Aim(with_prior=False))
        swarm, found = climbing.one_pass(own, swarm, (schedule, seed))
        return swarm.particles, (PanelSwarms(swarm.particles, swarm.correlations, seed), found)

    swarms, found = jax.lax.scan(through, swarms.particles[-1], (jnp.arange(count), swarms))[1]
    return swarms, Iteration(
        jnp.where(layout.shared, found.means.mean(axis=0), found.means), found.log_likelihood.sum()
    )


@parallel.by_row
def named(layout: Layout, vectors: Float[Array, "unit parameter"]) -> dict[str, jax.Array]:
    """The sample sites of ``prior``, by unit."""

    def one(unit: jax.Array, vector: jax.Array) -> dict[str, jax.Array]:
        return {name: site.value for name, site in layout.carrier(unit).at(vector)[0].sites.items()}

    return jax.vmap(one)(jnp.arange(len(vectors)), vectors)
