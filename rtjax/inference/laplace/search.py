"""Find the top of the outer parameters' posterior, and make the first proposals from what was seen on the way.

The search is a machine with a few *stages*. Each asks for some nodes, and is then told the answer. So the costly code
that makes a node is compiled once, and under ``vmap`` it serves series that are at different stages.

1. ``START`` finds the mode in the middle of the prior.
2. A *sweep* is a ``SLICE`` through the smooth coordinates, and a ``MOVE`` to the best of several Newton steps.
3. A *pass* is a ``SCAN`` of each searched coordinate, which moves it if it has a clear peak, and then sweeps.
4. When a pass gains little, the search climbs from each *rival* start that the scans suggested, and keeps the best.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.laplace import scans, slices
from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.nodes import Path, take
from rtjax.inference.laplace.proposals import Proposal, Space
from rtjax.inference.laplace.scans import Scan
from rtjax.inference.laplace.settling import LANES, Answer, Request
from rtjax.statespace.arrays import either

START, SLICE, MOVE, SCAN, FOUND = range(5)
NEGLIGIBLE, CLEAR_GAIN = 12.0, 4.0
"""In log marginal."""

_SWEPT, _SCANNED = -1, -2  # no stages: ``_next`` decides what follows
_FLOOR_WIDTH = 1.5
_MOST_SWEEPS, _MOST_PASSES = 8, 5
_PATIENT = 60
_UNUSUAL, _SMALL_PRICE = 5.0, 0.5  # a sum of squared scores under the prior; and a gain in log marginal
_SHRUNK = 0.6
_APART = 4.0  # as a ``_distance``
_BUMP = 12.0  # the sd, in cells, of a proposal around a rival


class Top(NamedTuple):
    """The best node so far, and the posterior's mean and sd of the smooth coordinates around it."""

    outer: Float[Array, " outer"]
    path: Path
    log_marginal: Float[Array, ""]
    means: Float[Array, " smooth"]
    sds: Float[Array, " smooth"]


class Contest(NamedTuple):
    """The rivals: one for each searched coordinate. The interchangeable have two among them: several of them on the
    peaks of one scan; and, with the coordinates that they can stand in for at their medians, a scan of each in turn.
    The last has less noise in the data, so that more of them count as outliers."""

    starts: Float[Array, "searched+1 outer"]
    prices: Float[Array, " searched+1"]  # inf if there is none, or none left
    begun: Bool[Array, ""]
    champion: Top  # while a rival climbs
    champion_mass: Float[Array, "searched cell"]
    to_beat: Float[Array, ""]  # -inf unless one does
    runner_up: Top
    """The best of those that lost, and are not the top itself."""
    runner_up_mass: Float[Array, "searched cell"]


class Search(NamedTuple):
    stage: Int[Array, ""]
    top: Top
    easy: Bool[Array, ""]
    """Whether it still climbs the model's ``starting_form``."""
    brief: Bool[Array, ""]
    """Whether only the smooth coordinates' top is wanted."""
    candidates: Float[Array, "lane outer"]  # of the next move
    after: Int[Array, ""]
    """The stage after that move, which is then to the first candidate. If ``MOVE``, the best one's gain decides."""
    sweeps: Int[Array, ""]
    passes: Int[Array, ""]
    before: Float[Array, ""]  # the top's log marginal when this pass began
    scan: Scan
    mass: Float[Array, "searched cell"]  # from each one's last scan
    floor: Proposal
    """For what lies around the peaks, which has little density but real mass. The smooth coordinates differ there."""
    contest: Contest

    @classmethod
    def of(cls, space: Space, top: Top, cold: jax.Array, brief: jax.Array) -> "Search":
        count, zero, lowest = len(space.searched) + 1, jnp.zeros((), int), top.log_marginal
        floor = Proposal.of(jnp.asarray(space.prior), top.means, top.sds)
        rivals = jnp.zeros((count, len(top.outer))), jnp.full(count, jnp.inf, float), jnp.zeros((), bool)
        return cls(
            stage=jnp.where(cold, START, MOVE).astype(int),
            top=top,
            easy=cold,
            brief=brief,
            candidates=jnp.tile(top.outer, (LANES, 1)),
            after=zero + SLICE,
            sweeps=zero,
            passes=zero,
            before=lowest,
            scan=Scan.first(space.form),
            mass=floor.mass,
            floor=floor,
            contest=Contest(*rivals, top, floor.mass, lowest, top, floor.mass),
        )

    def peak(self) -> Proposal:
        return Proposal.of(0.85 * self.mass + 0.15 * self.floor.mass, self.top.means, self.top.sds)

    def second(self) -> tuple[Proposal, Bool[Array, ""]]:
        """The runner-up, and whether it matters."""
        other = self.contest.runner_up
        proposal = Proposal.of(0.9 * self.contest.runner_up_mass + 0.1 * self.floor.mass, other.means, other.sds)
        return proposal, other.log_marginal > self.top.log_marginal - 2 * CLEAR_GAIN

    def paths(self, space: Space, points: Float[Array, "point outer"]) -> Path:
        """For each point: the top's, or once the search is over the runner-up's, if that is nearer."""
        other, matters = self.contest.runner_up, self.second()[1] & (self.stage == FOUND)
        nearer = jax.vmap(lambda one: _distance(space, one, other) < _distance(space, one, self.top))(points)
        return jax.vmap(either, (0, None, None))(matters & nearer, other.path, self.top.path)


def _distance(space: Space, outer: jax.Array, top: Top) -> jax.Array:
    """Squared, and in about the top's sds. Interchangeable coordinates do not count."""
    apart = (scans.places_of(space, outer) - scans.places_of(space, top.outer)) / _BUMP
    alone = ~np.isin(space.searched, space.form.interchangeable)
    return jnp.sum(((outer - top.outer)[space.smooth] / top.sds) ** 2) + jnp.sum(alone * apart**2)


def most_requests(form: Form) -> int:
    return max(2 * int((~form.searched).sum()), scans.first_places(form).shape[1])


def ask(space: Space, search: Search, size: int) -> Request:
    """With room for ``size`` values."""
    top, stage = search.top, search.stage
    chosen = (stage == START) | ((stage == MOVE) & (search.after != MOVE))

    def padded(rows: jax.Array, count: jax.Array | int) -> tuple[jax.Array, jax.Array | int]:
        return jnp.pad(rows, ((0, size - len(rows)), (0, 0))), count

    sliced = slices.points(space, top.outer, top.sds)
    asked = either(stage == SLICE, padded(sliced, len(sliced)), padded(search.candidates, jnp.where(chosen, 1, LANES)))
    if len(space.searched):
        asked = either(stage == SCAN, padded(*scans.points(space, search.scan, top.outer)), asked)
    # An interchangeable coordinate, such as a date, leaves the mode near the top's. Another may not.
    near = (stage == SCAN) & search.scan.alike(space)
    lowest = top.log_marginal - jnp.where(near, NEGLIGIBLE, jnp.where((stage == MOVE) & ~chosen, 1.0, jnp.inf))
    return Request.of(
        *asked,
        first_slot=0,
        patience=jnp.where(near, 3, jnp.where(chosen, _PATIENT, 10)),
        lowest=lowest,
        trusted=jnp.where(stage == SLICE, jnp.inf, lowest),
        tolerance=jnp.where(chosen & (search.after != _SCANNED), jnp.where(search.after == FOUND, 0.05, 1.0), jnp.inf),
        cold=stage == START,
    )


def tell(space: Space, search: Search, request: Request, answer: Answer) -> Search:
    branches = [lambda: _moved(space, search, request, answer), lambda: _sliced(space, search, answer)]
    branches += [lambda: _scanned(space, search, answer)] * bool(len(space.searched))
    return _next(space, jax.lax.switch(take(np.array([0, 1, 0, 2], np.int32), search.stage), branches))


def _sliced(space: Space, search: Search, answer: Answer) -> Search:
    found = slices.parabolas(space, search.top.outer, search.top.sds, answer.log_marginal - search.top.log_marginal)
    return search._replace(
        stage=jnp.where(found.gain > 1.0, MOVE, _SWEPT).astype(int),
        top=search.top._replace(means=found.means, sds=found.sds),
        candidates=found.candidates,
        after=jnp.asarray(MOVE, int),
        sweeps=search.sweeps + 1,
    )


def _moved(space: Space, search: Search, request: Request, answer: Answer) -> Search:
    best, old = jnp.argmax(answer.log_marginal), search.top
    outer, path, log_marginal = jax.tree.map(lambda leaf: take(leaf, best), (request.outer, *answer[1::-1]))
    means = jnp.where(search.after == MOVE, outer[space.smooth], old.means)
    top = either(log_marginal > -jnp.inf, Top(outer, path, log_marginal, means, old.sds), old)
    again = (log_marginal - old.log_marginal > jnp.where(search.easy, 8.0, 1.5)) & (search.sweeps < _MOST_SWEEPS)
    return search._replace(
        stage=jnp.where(search.after == MOVE, jnp.where(again, SLICE, _SWEPT), search.after), top=top
    )


def _scanned(space: Space, search: Search, answer: Answer) -> Search:
    found, scan, contest = (
        scans.told(space, search.scan, search.top.outer, answer.log_marginal),
        search.scan,
        search.contest,
    )
    log_marginal = jnp.where(scan.refinements == 0, answer.log_marginal[0], search.top.log_marginal)
    alike, number = np.searchsorted(space.searched, space.form.interchangeable), np.arange(len(contest.prices))
    rival = number == jnp.where(scan.alike(space), min(alike, default=0), scan.which)
    starts, prices = (
        jnp.where(rival[:, None], found.rival, contest.starts),
        jnp.where(rival, found.price, contest.prices),
    )
    if len(alike) > 1:
        replaced = np.array([story is not None for story in space.form.stories]) & ~space.form.searched
        scores = replaced[space.smooth] * (search.top.outer - space.centre)[space.smooth] / space.sds
        starts = starts.at[alike[1]].set(jnp.where(replaced, space.centre, jnp.nan))
        prices = prices.at[alike[1]].set(jnp.where(jnp.sum(scores**2) > _UNUSUAL, _SMALL_PRICE, jnp.inf))
    if any(space.form.shrinkable):
        starts = starts.at[-1].set(jnp.where(np.array(space.form.shrinkable), search.top.outer - _SHRUNK, jnp.nan))
        prices = prices.at[-1].set(0.0)
    contest = either(contest.begun, contest, contest._replace(starts=starts, prices=prices))
    return search._replace(
        stage=jnp.where(found.scan.refinements > 0, SCAN, jnp.where(found.moves, MOVE, _SCANNED)).astype(int),
        top=search.top._replace(log_marginal=log_marginal),
        candidates=jnp.tile(found.better, (LANES, 1)),
        after=jnp.asarray(_SCANNED, int),
        before=jnp.where(
            (scan.which == 0) & (scan.refinements == 0) & (contest.to_beat == -jnp.inf), log_marginal, search.before
        ),
        scan=found.scan,
        mass=search.mass.at[scan.which].set(found.mass),
        contest=contest,
    )


def _next(space: Space, search: Search) -> Search:
    """What follows the end of a scan, or of the sweeps."""
    if len(space.searched):
        search = either(search.stage == _SCANNED, _next_scan(space, search), search)
    search = either(search.stage == _SWEPT, _after_sweeps(space, search), search)
    return search._replace(stage=jnp.where(search.top.log_marginal > -jnp.inf, search.stage, FOUND))


def _next_scan(space: Space, search: Search) -> Search:
    """An interchangeable coordinate with the same value as the one before it has the same scan."""
    outer, which, number = search.top.outer, search.scan.which, np.arange(len(space.searched))
    repeats = np.isin(space.searched, space.form.interchangeable[1:]) & (outer == jnp.roll(outer, 1))[space.searched]
    following = jnp.min(jnp.where((number > which) & ~repeats, number, len(number)))
    mass = jnp.where(((number > which) & (number < following))[:, None], take(search.mass, which), search.mass)
    return search._replace(
        stage=jnp.where(following < len(number), SCAN, SLICE),
        scan=search.scan._replace(which=following % len(number)),
        mass=mass,
        floor=either(
            (search.passes == 1) & ~search.contest.begun,
            search.floor._replace(mass=0.6 * mass + 0.4 * space.prior),
            search.floor,
        ),
    )


def _after_sweeps(space: Space, search: Search) -> Search:
    """Another pass, or the next rival, or else a last move, which leaves the top at its own mode and in slot 0."""
    search, won = _decided(space, search) if len(space.searched) else (search, False)
    top, contest = search.top, search.contest
    gains = won | (top.log_marginal - search.before > CLEAR_GAIN)
    passes = ~search.brief & (search.easy | (gains & (search.passes < _MOST_PASSES))) & (top.outer.size > 0)
    start, after = top.outer, jnp.asarray(FOUND)
    if len(space.searched):
        rival = jnp.argmin(contest.prices)
        price, start = take(contest.prices, rival), take(contest.starts, rival)
        leaps = ~passes & (price < jnp.inf)
        start = jnp.where(leaps & ~jnp.isnan(start), start, top.outer)
        scans_first = np.append(np.isin(space.searched, space.form.interchangeable[1:2]), False)
        after = jnp.where(leaps, jnp.where(take(scans_first, rival), SCAN, SLICE), FOUND)
        contest = contest._replace(
            prices=jnp.where(leaps & (np.arange(len(contest.prices)) == rival), jnp.inf, contest.prices),
            begun=contest.begun | leaps,
            champion=top,
            champion_mass=search.mass,
            to_beat=jnp.where(leaps, top.log_marginal + price, -jnp.inf),
        )
    return search._replace(
        stage=jnp.where(passes, SCAN if len(space.searched) else SLICE, MOVE),
        top=top,
        easy=jnp.zeros((), bool),
        candidates=jnp.tile(start, (LANES, 1)),
        after=after,
        sweeps=jnp.zeros((), int),
        passes=search.passes + passes,
        before=jnp.where(passes, top.log_marginal, search.before),
        floor=either(search.easy, Proposal.of(search.floor.mass, top.means, _FLOOR_WIDTH * top.sds), search.floor),
        contest=contest,
    )


def _decided(space: Space, search: Search) -> tuple[Search, jax.Array]:
    """If a rival has climbed: with the winner as the top, and the loser as the runner-up. And if the rival won."""
    contest, climbed = search.contest, search.contest.to_beat > -jnp.inf
    won = climbed & (search.top.log_marginal >= contest.to_beat)
    pair = (search.top, search.mass), (contest.champion, contest.champion_mass)
    (top, mass), (loser, losers_mass) = either(climbed & ~won, (pair[1], pair[0]), pair)
    bumps = jax.nn.softmax(-0.5 * ((scans.MIDDLES - scans.places_of(space, loser.outer)[:, None]) / _BUMP) ** 2)
    unscanned = (loser.outer != top.outer)[space.searched] & ~won & jnp.all(losers_mass == mass)
    losers_mass = jnp.where(unscanned[:, None], bumps, losers_mass)
    other = (_distance(space, loser.outer, top) > _APART) | unscanned.any()
    higher = climbed & other & (loser.log_marginal > contest.runner_up.log_marginal)
    contest = either(higher, contest._replace(runner_up=loser, runner_up_mass=losers_mass), contest)
    return search._replace(top=top, mass=mass, contest=contest), won
