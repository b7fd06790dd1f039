"""Find the top of the outer parameters' posterior, and make the first proposals from what was seen on the way.

The search is a machine with a few *stages*. Each asks for some nodes, and is then told the answer. So the costly code
that makes a node is compiled once, and under ``vmap`` it serves series that are at different stages.

1. ``START`` finds the mode in the middle of the prior.
2. ``SLICE`` tries each smooth coordinate on both sides of the top, and ``MOVE`` takes the best of several Newton steps.
3. ``SCAN`` tries one searched coordinate over its whole prior, and moves it if it has a clear peak.
4. When those gain little, the search climbs from each *rival* start that the scans suggested, and keeps the best.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.nodes import Path, take
from rtjax.inference.laplace.proposals import CELLS, Proposal, Space, edge_scores, scan_scores
from rtjax.inference.laplace.settling import LANES, Answer, Request

START, SLICE, MOVE, SCAN, FOUND = range(5)
NEGLIGIBLE = 12.0
"""Log units below the top."""

_FLATTEN = 0.7  # a slice is narrower than the marginal that it stands for
_FLOOR_WIDTH = 1.5
_STEPS = np.array([1.0, 0.55, 1.7, 0.2, 0.0])  # times the Newton step; the other lanes move one coordinate each
_MOST_SWEEPS, _MOST_PASSES, _REFINEMENTS = 8, 5, 2
_PROMISING = 0.15  # the least gain of a peak that is worth trying with others
_PRICE = 1.5  # in log marginal, of standing on a narrow peak and not on the wide floor
_PATIENT = 60


class Top(NamedTuple):
    """The best node so far, and the posterior's mean and sd of the smooth coordinates around it."""

    outer: Float[Array, " outer"]
    path: Path
    log_marginal: Float[Array, ""]
    means: Float[Array, " smooth"]
    sds: Float[Array, " smooth"]


class Search(NamedTuple):
    stage: Int[Array, ""]
    top: Top
    easy: Bool[Array, ""]
    """Whether it still climbs the model's ``starting_form``."""
    brief: Bool[Array, ""]
    """Whether only the smooth coordinates' top is wanted. It then ends in slot 0."""
    candidates: Float[Array, "lane outer"]  # of the next move
    after: Int[Array, ""]  # the stage that follows that move; ``MOVE`` leaves it to what the move gains
    sweeps: Int[Array, ""]
    passes: Int[Array, ""]
    before: Float[Array, ""]  # the top's log marginal when this pass began
    scanning: Int[Array, ""]  # which searched coordinate
    refinements: Int[Array, ""]
    places: Float[Array, " tried"]  # of that scan, in cells
    gains: Float[Array, " tried"]  # its log marginals, less the log prior; NaN where there is none yet
    mass: Float[Array, "searched cell"]
    floor: Proposal
    rivals: Float[Array, "searched+1 outer"]  # NaN where a coordinate keeps the top's value
    prices: Float[Array, " searched+1"]  # inf if there is no such rival
    champion: Top  # while a rival climbs
    to_beat: Float[Array, ""]  # -inf unless one does
    leapt: Bool[Array, ""]

    @classmethod
    def of(cls, space: Space, top: Top, cold: jax.Array, brief: jax.Array) -> "Search":
        searched, size, zero, never = len(space.searched), len(top.outer), jnp.zeros((), int), jnp.zeros((), bool)
        tried, mass = (
            jnp.full(_scan_table(space.form).shape[1] + _REFINEMENTS * LANES, jnp.nan, float),
            jnp.asarray(space.prior),
        )
        return cls(
            *(
                jnp.where(cold, START, MOVE).astype(int),
                top,
                cold,
                brief,
                jnp.tile(top.outer, (LANES, 1)),
                zero + SLICE,
            ),
            *(zero, zero, top.log_marginal, zero, zero, tried, tried, mass, Proposal.of(mass, top.means, top.sds)),
            *(
                jnp.zeros((searched + 1, size)),
                jnp.full(searched + 1, jnp.inf, float),
                top,
                jnp.full((), -jnp.inf, float),
                never,
            ),
        )

    def peak(self) -> Proposal:
        """For the peaks of the searched coordinates. ``floor`` is for the rest, which has little density but real mass,
        and on which the smooth coordinates take other values."""
        return Proposal.of(0.85 * self.mass + 0.15 * self.floor.mass, self.top.means, self.top.sds)


def most_requests(form: Form) -> int:
    return max(LANES, 1 + 2 * int((~form.searched).sum()), _scan_table(form).shape[1])


def ask(space: Space, search: Search, size: int) -> Request:
    """With room for ``size`` values."""
    top, stage = search.top, search.stage
    asked = {START: (top.outer[None], 1), SLICE: _slices(space, top), MOVE: (search.candidates, LANES)}
    asked[SCAN] = _scan(space, search) if len(space.searched) else asked[START]
    outer = jax.lax.select_n(
        jnp.minimum(stage, SCAN).astype(np.int32), *(_padded(own, size) for own, _ in asked.values())
    )
    count = jnp.stack([jnp.asarray(own, int) for _, own in asked.values()])[jnp.minimum(stage, SCAN)]
    # An interchangeable coordinate, such as a date, leaves the mode near the top's. Another may not.
    alike = jnp.asarray(np.append(np.isin(space.searched, space.form.interchangeable), True))[search.scanning]
    near, chosen = (stage == SCAN) & alike, (stage == MOVE) & (search.after != MOVE)
    lowest = jnp.where(near | (stage == MOVE) & ~chosen, top.log_marginal - NEGLIGIBLE * near - 3, -jnp.inf)
    tolerance = jnp.where(stage == START, 1.0, jnp.where(chosen, jnp.where(search.after == FOUND, 0.05, 0.5), jnp.inf))
    patience = jnp.where(near, 3, jnp.where(chosen | (stage == START), _PATIENT, 10))
    trusted = jnp.where(stage == SLICE, jnp.inf, lowest)
    return Request(
        outer, jnp.where(chosen, 1, count), jnp.zeros((), int), patience, lowest, trusted, tolerance, stage == START
    )


def tell(space: Space, search: Search, request: Request, answer: Answer) -> Search:
    def moved() -> Search:
        return _moved(space, search, request, answer)

    def scanned() -> Search:
        return _scanned(space, search, request, answer) if len(space.searched) else search

    branch = jnp.asarray([0, 1, 0, 2], np.int32)[search.stage]
    new = jax.lax.switch(branch, [moved, lambda: _sliced(space, search, answer), scanned])
    return _next(space, new, search)


def _padded(rows: jax.Array, size: int) -> jax.Array:
    return jnp.pad(rows, ((0, size - len(rows)), (0, 0)))


def _slices(space: Space, top: Top) -> tuple[jax.Array, int]:
    offsets = 1.2 * top.sds[:, None] * np.eye(len(top.outer))[space.smooth]
    return top.outer + jnp.vstack([jnp.zeros_like(top.outer), -offsets, offsets]), 1 + 2 * len(offsets)


def _sliced(space: Space, search: Search, answer: Answer) -> Search:
    """A parabola through each coordinate's three values gives its Newton step and its sd."""
    top, count = search.top, len(space.smooth)
    centre = answer.log_marginal[0]
    below, above = jnp.maximum(answer.log_marginal[1 : 1 + 2 * count] - centre, -1e3).reshape(2, count)
    width = 1.2 * top.sds
    slope, curvature = (above - below) / (2 * width), jnp.maximum(-(above + below) / width**2, 0.5 / space.sds**2)
    reach = jnp.minimum(5 * width, 1.5 * space.sds)
    step = jnp.nan_to_num(jnp.clip(slope / curvature, -reach, reach))
    gains = jnp.nan_to_num(step * (slope - curvature * step / 2))
    ranks = jnp.sum(gains[:, None] < gains, axis=1)
    parts = jnp.vstack([np.outer(_STEPS, np.ones(count)), ranks == np.arange(LANES - len(_STEPS))[:, None]])
    candidates = top.outer + space.joined(parts * step, jnp.zeros((LANES, len(space.searched))))
    sds = jnp.clip(
        jnp.nan_to_num(jax.lax.rsqrt(_FLATTEN * curvature)), top.sds / 5, jnp.minimum(3 * top.sds, space.sds)
    )
    top = top._replace(log_marginal=centre, means=top.outer[space.smooth] + step, sds=sds)
    stage = jnp.where(gains.sum() > 1.0, MOVE, _SWEPT)
    return search._replace(
        stage=stage, top=top, candidates=candidates, after=jnp.asarray(MOVE, int), sweeps=search.sweeps + 1
    )


_SWEPT, _SCANNED = -1, -2  # no stages: ``_next`` decides what follows


def _moved(space: Space, search: Search, request: Request, answer: Answer) -> Search:
    best, old = jnp.argmax(answer.log_marginal), search.top
    outer, path, log_marginal = jax.tree.map(
        lambda leaf: take(leaf, best), (request.outer, answer.paths, answer.log_marginal)
    )
    top = Top(outer, path, log_marginal, outer[space.smooth], old.sds)
    top = _either((log_marginal > -jnp.inf) | (search.stage == START), top, old)
    again = (log_marginal - old.log_marginal > jnp.where(search.easy, 8.0, 1.5)) & (search.sweeps < _MOST_SWEEPS)
    stage = jnp.where(search.after == MOVE, jnp.where(again, SLICE, _SWEPT), search.after)
    return search._replace(stage=stage, top=top)


def _next(space: Space, search: Search, earlier: Search) -> Search:
    """What follows the end of the sweeps, or of a scan."""
    top, count = search.top, len(space.searched)
    swept, scanned = search.stage == _SWEPT, search.stage == _SCANNED
    # An interchangeable coordinate with the same value as the one before has the same scan.
    repeats = np.isin(space.searched, space.form.interchangeable[1:]) & (
        top.outer[space.searched] == top.outer[space.searched - 1]
    )
    later = (np.arange(count) > search.scanning) & ~repeats
    following = jnp.min(jnp.where(later, np.arange(count), count), initial=count)
    skipped = scanned & (np.arange(count) > search.scanning) & (np.arange(count) < following)
    mass = jnp.where(skipped[:, None], search.mass[search.scanning], search.mass) if count else search.mass
    floor = search.floor._replace(mass=jnp.where(search.passes == 1, 0.6 * mass + 0.4 * space.prior, search.floor.mass))
    floor = _either(swept & search.easy, Proposal.of(floor.mass, top.means, _FLOOR_WIDTH * top.sds), floor)

    lost = swept & (top.log_marginal < search.to_beat)
    top = _either(lost, search.champion, top)
    another_pass = search.easy | ((top.log_marginal - search.before > 4.0) & (search.passes < _MOST_PASSES))
    leaps = swept & ~another_pass & ~search.brief & (search.prices.min() < jnp.inf)
    rival = jnp.argmin(search.prices)
    start = jnp.where(leaps & ~jnp.isnan(search.rivals[rival]), search.rivals[rival], top.outer)
    ends = swept & (search.brief | (top.outer.size == 0))
    after_sweeps = jnp.where(another_pass, SCAN if count else SLICE, FOUND)
    stage = jnp.where(scanned, jnp.where(following < count, SCAN, SLICE), jnp.where(swept, after_sweeps, search.stage))
    return search._replace(
        stage=jnp.where(top.log_marginal == -jnp.inf, FOUND, jnp.where(leaps | ends, MOVE, stage)).astype(int),
        top=top,
        easy=search.easy & ~swept,
        candidates=jnp.where(leaps | ends, start, search.candidates),
        after=jnp.where(ends, FOUND, jnp.where(leaps, SLICE, search.after)),
        sweeps=jnp.where(swept, 0, search.sweeps),
        passes=search.passes + (swept & another_pass),
        before=jnp.where(swept & another_pass, top.log_marginal, search.before),
        scanning=jnp.where(scanned, following % max(count, 1), search.scanning),
        mass=mass,
        floor=floor,
        prices=jnp.where(leaps & (np.arange(count + 1) == rival), jnp.inf, search.prices),
        champion=_either(leaps, top, search.champion),
        to_beat=jnp.where(leaps, top.log_marginal + search.prices[rival], jnp.where(swept, -jnp.inf, search.to_beat)),
        leapt=search.leapt | leaps,
    )


def _either(chosen: jax.Array, one: NamedTuple, other: NamedTuple) -> NamedTuple:
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), one, other)


def _scan_table(form: Form) -> Float[np.ndarray, "searched 1+place"]:
    """The places of each scan, in cells. The first is left for the top's own, and NaN fills up the shorter."""
    scans = [scan_scores(levels) for levels in form.scans if levels]
    table = np.full((len(scans), 1 + max(map(len, scans), default=0)), np.nan)
    for row, scores, edges in zip(table, scans, edge_scores(form), strict=True):
        row[1 : 1 + len(scores)] = np.interp(scores, edges, np.arange(CELLS + 1))
    return table


def _places(space: Space, search: Search) -> Float[Array, " place"]:
    """Those to try now, followed by NaN."""
    table, edges = jnp.asarray(_scan_table(space.form))[search.scanning], space.edges[search.scanning]
    value = search.top.outer[space.searched][search.scanning]
    first = table.at[0].set(jnp.sum(jnp.clip((value - edges[:-1]) / jnp.diff(edges), 0, 1)))
    chosen = jax.lax.dynamic_slice_in_dim(search.places, len(table) + LANES * (search.refinements - 1), LANES)
    size = max(len(table), LANES)
    first, chosen = (jnp.pad(own, (0, size - len(own)), constant_values=jnp.nan) for own in (first, chosen))
    return jnp.where(search.refinements == 0, first, chosen)


def _with_place(space: Space, search: Search, places: jax.Array, others: jax.Array) -> Float[Array, "place outer"]:
    edges, cell = space.edges[search.scanning], jnp.clip(jnp.nan_to_num(places), 0, CELLS - 1).astype(int)
    values = take(edges, cell) + (places - cell) * (take(edges, cell + 1) - take(edges, cell))
    return jnp.where(np.arange(len(others)) == jnp.asarray(space.searched)[search.scanning], values[:, None], others)


def _scan(space: Space, search: Search) -> tuple[jax.Array, jax.Array]:
    places = _places(space, search)
    outer = _with_place(space, search, places, search.top.outer)
    return outer.at[0].set(jnp.where(search.refinements == 0, search.top.outer, outer[0])), jnp.sum(~jnp.isnan(places))


def _scanned(space: Space, search: Search, request: Request, answer: Answer) -> Search:
    """Try more closely near the peaks; or make the histogram, and move to a clear peak."""
    top, which, first = search.top, search.scanning, _scan_table(space.form).shape[1]
    prior, new = jnp.asarray(space.prior)[which], _places(space, search)
    log_prior = jnp.log(prior / jnp.diff(space.edges[which]))
    new_gains = answer.log_marginal[: len(new)] - _between(np.arange(CELLS) + 0.5, log_prior, new)
    index = np.arange(len(search.places)) - jnp.where(
        search.refinements == 0, 0, first + LANES * (search.refinements - 1)
    )
    earlier, now = index < 0, (index >= 0) & (index < len(new))
    places, gains = (
        jnp.where(earlier, old, jnp.where(now, own[jnp.clip(index, 0, len(new) - 1)], jnp.nan))
        for old, own in ((search.places, new), (search.gains, new_gains))
    )
    known = ~jnp.isnan(places)
    drop = jnp.where(known, jnp.minimum(jnp.max(jnp.where(known, gains, -jnp.inf)) - gains, 1e3), 1e3)
    drop = jnp.nan_to_num(drop, nan=1e3)

    right = jnp.argmin(jnp.where(places[:, None] < places, places, jnp.inf), axis=1)
    steep = (places[right] > places + 1) & (jnp.minimum(drop, drop[right]) < 1.5) & (jnp.abs(drop - drop[right]) > 2.5)
    thirds = (places + (places[right] - places) * np.array([[1 / 3], [2 / 3]])).T
    chosen = jnp.cumsum(steep) * steep == np.arange(1, LANES // 2 + 1)[:, None]
    closer = jnp.where(chosen.any(axis=1)[:, None], thirds[jnp.argmax(chosen, axis=1)], jnp.nan).ravel()
    refines = steep.any() & (search.refinements < _REFINEMENTS)
    places_next = jax.lax.dynamic_update_slice_in_dim(places, closer, first + LANES * search.refinements, 0)

    middles = np.arange(CELLS) + 0.5
    gain = -_between(places, drop, middles)
    mass = prior * jnp.exp(gain) + 1e-300
    mass, best = mass / mass.sum(), places[jnp.argmin(drop)]
    # A value that the data favour is no place to stand if the prior all but rules it out.
    likely = jnp.sum(mass * (jnp.abs(middles - best) <= 2 * CELLS / (jnp.sum(known[:first]) + 1))) > 0.1
    alike = jnp.asarray(np.isin(space.searched, space.form.interchangeable))[which]
    better, nothing = drop[0] > 1.0, jnp.full(len(top.outer), jnp.nan)
    moves = ~refines & better & likely
    rivals = search.rivals.at[which].set(_with_place(space, search, best[None], nothing)[0])
    prices = search.prices.at[which].set(jnp.where(better & ~likely & ~alike & ~search.leapt, 0.0, jnp.inf))
    together, price = _together(space, search, gain + drop[0])
    idle = top.outer[space.searched][which] == space.centre[space.searched][which]
    rivals = rivals.at[-1].set(jnp.where(alike & idle, together, rivals[-1]))
    prices = prices.at[-1].set(
        jnp.where(alike & idle & ~moves & ~search.leapt, price, jnp.where(alike, jnp.inf, prices[-1]))
    )
    log_marginal = jnp.where(search.refinements == 0, answer.log_marginal[0], top.log_marginal)
    return search._replace(
        stage=jnp.where(refines, SCAN, jnp.where(moves, MOVE, _SCANNED)).astype(int),
        top=top._replace(log_marginal=log_marginal),
        candidates=jnp.tile(_with_place(space, search, best[None], top.outer), (LANES, 1)),
        after=jnp.asarray(_SCANNED, int),
        before=jnp.where((which == 0) & (search.refinements == 0), log_marginal, search.before),
        refinements=jnp.where(refines, search.refinements + 1, 0),
        places=places_next,
        gains=gains,
        mass=search.mass.at[which].set(0.97 * mass + 0.03 / CELLS),
        rivals=rivals,
        prices=prices,
    )


def _between(places: jax.Array, values: jax.Array, at: jax.Array) -> jax.Array:
    """``interp`` for places in any order, of which some are NaN."""
    distances = at[:, None] - places
    sides = [jnp.where(side * distances >= 0, side * distances, jnp.inf) for side in (1, -1)]
    (left, right), (low, high) = (1 / (s.min(axis=1) + 1e-9) for s in sides), (values[s.argmin(axis=1)] for s in sides)
    return (left * low + right * high) / (left + right)


def _together(space: Space, search: Search, gain: Float[Array, " cell"]) -> tuple[jax.Array, jax.Array]:
    """A start with the interchangeable coordinates that have not moved on this scan's highest peaks, and its price.

    Several sharp changes can explain the data far better than a rough Rt does, though no single one of them helps.
    """
    size, cells = len(search.top.outer), np.arange(CELLS)
    idle = np.isin(np.arange(size), space.form.interchangeable) & (search.top.outer == space.centre)
    close = np.abs(cells[:, None] - cells) <= 8
    peak = (
        (gain > _PROMISING) & (gain >= jnp.max(jnp.where(close, gain, -jnp.inf), axis=1)) & (gain > jnp.roll(gain, 1))
    )
    ranks = jnp.sum(peak & (gain[:, None] < gain), axis=1)
    mine = idle[:, None] & peak & (ranks == jnp.cumsum(idle)[:, None] - 1)
    placed, edges = mine.any(axis=1), space.edges[search.scanning]
    values = ((edges[1:] + edges[:-1]) / 2)[jnp.argmax(mine, axis=1)]
    return jnp.where(placed, values, jnp.nan), jnp.where(placed.sum() > 1, _PRICE * placed.sum(), jnp.inf)
