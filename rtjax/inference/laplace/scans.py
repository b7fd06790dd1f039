"""A *scan* tries one searched outer parameter over its whole prior, and then more closely near its peaks.

A *place* is a position among that coordinate's cells, from 0 to ``CELLS``. NaN stands for no place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.nodes import take
from rtjax.inference.laplace.proposals import CELLS, Space, edge_scores, scan_scores
from rtjax.inference.laplace.settling import LANES
from rtjax.statespace.arrays import Either

MIDDLES = np.arange(CELLS) + 0.5

_REFINEMENTS = 2
_PROMISING = 0.15  # the least gain of a peak that is worth trying with others
_PRICE = 1.5  # in log marginal, of standing on a narrow peak and not on the wide floor
_APART = 8  # cells between two peaks
_OTHER_STORY = 12.0  # how far below the top another story may begin, since the other coordinates have yet to follow


class Scan(NamedTuple):
    which: Int[Array, ""]  # of the searched coordinates
    refinements: Int[Array, ""]
    places: Float[Array, " tried"]
    """The top's own, the rest of the first ones, and then those of each refinement."""
    gains: Float[Array, " tried"]  # the log marginals there, less the log prior

    @classmethod
    def first(cls, form: Form) -> "Scan":
        nothing = jnp.full(first_places(form).shape[1] + _REFINEMENTS * LANES, jnp.nan, float)
        return cls(jnp.zeros((), int), jnp.zeros((), int), nothing, nothing)

    def alike(self, space: Space) -> Bool[Array, ""]:
        """Whether its coordinate is one of the interchangeable ones."""
        return take(np.append(np.isin(space.searched, space.form.interchangeable), False), self.which)


class Scanned(NamedTuple):
    scan: Scan
    """It has ``refinements`` if it goes on, and then the other fields mean nothing yet."""
    mass: Float[Array, " cell"]
    better: Float[Array, " outer"]
    moves: Bool[Array, ""]
    """Whether to move to ``better``."""
    rival: Float[Array, " outer"]
    """Another start for a climb. It is NaN where a coordinate is to keep the top's value."""
    price: Float[Array, ""]
    """By how much that must beat the top; inf if there is no rival."""


def first_places(form: Form) -> Float[np.ndarray, "searched 1+place"]:
    """The first is left for the top's own."""
    scans = [scan_scores(levels) for levels in form.scans if levels]
    table = np.full((len(scans), max([LANES, *(1 + len(scores) for scores in scans)])), np.nan)
    for row, scores, edges in zip(table, scans, edge_scores(form), strict=True):
        row[1 : 1 + len(scores)] = np.interp(scores, edges, np.arange(CELLS + 1))
    return table


def places_of(space: Space, outer: jax.Array) -> Float[Array, " searched"]:
    return jnp.sum(jnp.clip((outer[space.searched, None] - space.edges[:, :-1]) / jnp.diff(space.edges), 0, 1), axis=1)


def points(space: Space, scan: Scan, top: jax.Array) -> tuple[Float[Array, "place outer"], Int[Array, ""]]:
    """Those to try now, and their number."""
    places = _now(space, scan, top)
    own = (scan.refinements == 0) & (np.arange(len(places)) == 0)
    return jnp.where(own[:, None], top, _at(space, scan, places, top)), jnp.sum(~jnp.isnan(places))


def told(space: Space, scan: Scan, top: jax.Array, log_marginals: jax.Array) -> Scanned:
    """From the log marginals at ``points``."""
    prior, new = take(space.prior, scan.which), _now(space, scan, top)
    log_prior = jnp.log(prior / jnp.diff(take(space.edges, scan.which)))
    found = new, log_marginals[: len(new)] - _between(MIDDLES, log_prior, new)
    index = np.arange(len(scan.places)) - (scan.refinements > 0) * (len(new) + LANES * (scan.refinements - 1))
    places, gains = (
        jnp.where(index < 0, old, own.at[index].get(mode="fill", fill_value=np.nan, wrap_negative_indices=False))
        for old, own in zip((scan.places, scan.gains), found, strict=True)
    )
    drop = jnp.fmin(jnp.nanmax(gains) - gains, 1e3)
    gain = drop[0] - _between(places, drop, MIDDLES)  # over the top's own place
    mass = jax.nn.softmax(jnp.log(prior) + gain)
    best, tempting = take(places, jnp.argmin(drop)), drop[0] > 1.0

    closer = _closer(places, drop)
    refines = ~jnp.isnan(closer[0]) & (scan.refinements < _REFINEMENTS) & (tempting | scan.alike(space))
    places_next = jax.lax.dynamic_update_slice_in_dim(places, closer, len(new) + LANES * scan.refinements, 0)
    # A value that the data favour is no place to stand if the prior all but rules it out.
    likely = (
        jnp.sum(mass * (jnp.abs(MIDDLES - best) <= 2 * CELLS / (1 + jnp.sum(~jnp.isnan(places[: len(new)]))))) > 0.1
    )
    moves = ~refines & tempting & likely

    stories = take(_stories(space.form), scan.which)
    other = jnp.where(jnp.where(moves, best, places[0]) < stories.mean(), stories[1], stories[0])
    near = (other == stories[0]) | (take(gain, jnp.nan_to_num(other).astype(int)) > -_OTHER_STORY)
    rare = tempting & ~likely
    # Two unusual values can prop each other up, so the way back to the usual story takes the other searched ones along.
    alone = space.form.searched & ~np.isin(np.arange(len(top)), space.form.interchangeable)
    along = jnp.where(alone & ~rare & (other == stories[0]), space.centre, jnp.nan)
    rival = _at(space, scan, jnp.where(rare, best, other)[None], along)[0]
    price = jnp.where(rare | (near & ~jnp.isnan(other)), 0.0, jnp.inf)
    together, together_price = _together(space, scan, top, gain)
    return Scanned(
        Scan(scan.which, refines * (scan.refinements + 1), places_next, gains),
        0.97 * mass + 0.03 / CELLS,
        _at(space, scan, best[None], top)[0],
        moves,
        jnp.where(scan.alike(space), together, rival),
        jnp.where(scan.alike(space), jnp.where(moves, jnp.inf, together_price), price),
    )


def _stories(form: Form) -> Float[np.ndarray, "searched 2"]:
    """The places of the prior's median and of the coordinate's other story, if it has one."""
    levels = [story for story, scan in zip(form.stories, form.scans, strict=True) if scan]
    return np.array(
        [
            np.interp([0.0, scan_scores((level,))[0]], edges, np.arange(CELLS + 1)) if level else [np.nan, np.nan]
            for level, edges in zip(levels, edge_scores(form), strict=True)
        ]
    )


def _now(space: Space, scan: Scan, top: jax.Array) -> Float[Array, " place"]:
    first = take(first_places(space.form), scan.which).at[0].set(take(places_of(space, top), scan.which))
    chosen = jax.lax.dynamic_slice_in_dim(scan.places, len(first) + LANES * (scan.refinements - 1), LANES)
    return jnp.where(scan.refinements == 0, first, jnp.pad(chosen, (0, len(first) - LANES), constant_values=jnp.nan))


def _at(space: Space, scan: Scan, places: jax.Array, others: jax.Array) -> Float[Array, "place outer"]:
    """The outer parameters ``others``, with the scanned one at each of these places."""
    edges, cell = take(space.edges, scan.which), jnp.clip(jnp.nan_to_num(places), 0, CELLS - 1).astype(int)
    values = take(edges, cell) + (places - cell) * (take(edges, cell + 1) - take(edges, cell))
    return jnp.where(np.arange(len(others)) == take(space.searched, scan.which), values[:, None], others)


def _between(places: Either, values: jax.Array, at: Either) -> jax.Array:
    """``interp`` for places in any order, of which some are NaN."""
    distances = np.array([1, -1])[:, None, None] * (at[:, None] - places)
    distances = jnp.where(distances >= 0, distances, jnp.inf)
    weights = 1 / (distances.min(axis=2) + 1e-9)
    return jnp.sum(weights * take(values, distances.argmin(axis=2)), axis=0) / weights.sum(axis=0)


def _closer(places: jax.Array, drop: jax.Array) -> Float[Array, " lane"]:
    """Two places in each of the first few gaps in which the log marginal falls steeply from near its top."""
    right = jnp.argmin(jnp.where(places[:, None] < places, places, jnp.inf), axis=1)
    gaps, beyond = take(places, right) - places, take(drop, right)
    steep = (gaps > 1) & (jnp.minimum(drop, beyond) < 1.5) & (jnp.abs(drop - beyond) > 2.5)
    lane = np.arange(LANES)[:, None]
    chosen = jnp.cumsum(steep) * steep == 1 + lane // 2
    return jnp.where(chosen.any(axis=1), jnp.sum(jnp.where(chosen, places + gaps * (1 + lane % 2) / 3, 0), 1), jnp.nan)


def _together(space: Space, scan: Scan, top: jax.Array, gain: Float[Array, " cell"]) -> tuple[jax.Array, jax.Array]:
    """A start with the interchangeable coordinates that have not moved on this scan's highest peaks, and its price.

    Several sharp changes can explain the data far better than a rough Rt does, though no single one of them helps.
    """
    idle = np.isin(np.arange(len(top)), space.form.interchangeable) & (top == space.centre)
    around = jax.lax.reduce_window(gain, -jnp.inf, jax.lax.max, (2 * _APART + 1,), (1,), "SAME")
    peak = (gain > _PROMISING) & (gain >= around) & (gain > jnp.roll(gain, 1))
    ranks = jnp.sum(peak & (gain[:, None] < gain), axis=1)
    mine = idle[:, None] & peak & (ranks == jnp.cumsum(idle)[:, None] - 1)
    placed, edges = mine.any(axis=1), take(space.edges, scan.which)
    values = take((edges[1:] + edges[:-1]) / 2, jnp.argmax(mine, axis=1))
    worth = (placed.sum() > 1) & take(idle[space.searched], scan.which)
    return jnp.where(placed, values, jnp.nan), jnp.where(worth, _PRICE * placed.sum(), jnp.inf)
