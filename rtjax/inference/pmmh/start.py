"""Find the posterior, and the filter and number of particles that estimate its density well enough."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from rtjax.contracts.components import Progress
from rtjax.errors import InputError
from rtjax.inference import parallel
from rtjax.inference.if2.search import Search
from rtjax.inference.particle import memory
from rtjax.inference.particle.engine import impossible
from rtjax.inference.pmmh import guide
from rtjax.inference.pmmh.estimator import Estimator, new_seeds, prior_draws
from rtjax.inference.pmmh.mixture import Mixture, flattened
from rtjax.inference.pmmh.references import BATCH, Data
from rtjax.inference.pmmh.settings import PMMHSettings
from rtjax.statespace.drawing import rehearse
from rtjax.statespace.protocol import Problem

_MOST_ROUNDS = 20
_POINTS, _REPEATS = 4, 8
_CHECK_PARTICLES = 2048
_STARTS, _SEARCH_PARTICLES = 8, 512
_REACH = np.geomspace(0.7, 0.1, 24)
_RIVAL = 8.0  # a mode whose log density is this far below the best one's is still proposed from


class _Range(NamedTuple):
    fewest: int
    most: int
    variance: float
    """Of the log likelihood, to aim for. The guide's fixed cost makes a lower one worth having."""


_BOOTSTRAP, _GUIDED = _Range(256, 16_384, 1.2), _Range(128, 1024, 0.6)


class Start(NamedTuple):
    estimator: Estimator
    mixture: Mixture
    points: np.ndarray  # (point, parameter): draws from about the posterior
    variance: float
    """Of the estimated log likelihood there."""


def find_start(
    settings: PMMHSettings, plain: Estimator, problem: Problem, rng: np.random.Generator, progress: Progress
) -> Start:
    """``plain`` is a bootstrap estimator with any number of particles."""
    obstacle = None if settings.filter == "bootstrap" else guide.obstacle(*plain.data[:2])
    if obstacle and settings.filter == "guided":
        raise InputError(f"The guided filter cannot run this model, because {obstacle}. Set engine.filter=auto.")
    if settings.filter != "bootstrap" and not obstacle:
        start = _start(settings, plain, True, problem, rng, progress)
        if settings.filter == "guided" or not _bootstrap_is_better(start, rng):
            return start
    return _start(settings, plain, False, problem, rng, progress)


def _start(
    settings: PMMHSettings, plain: Estimator, guided: bool, problem: Problem, rng: np.random.Generator, show: Progress
) -> Start:
    limits = _GUIDED if guided else _BOOTSTRAP
    each = memory.bytes_per_particle(*plain.data[:2], record=True) * parallel.workers(settings.chains)
    estimator = plain.with_particles(settings.particles or limits.fewest)
    each *= BATCH if guided else estimator.batch
    memory.require_room(estimator.method.particles, each)
    most = settings.particles or min(limits.most, memory.most_particles(each))

    points = np.asarray(prior_draws(plain.data.model, new_seeds(rng, 1)[0], np.zeros(1024)))
    points = points[np.isfinite(points).all(axis=1)]
    if guided:
        estimator = estimator.guided_from(np.median(points, axis=0)[None], points.std(axis=0))
    count = min(32 * (points.shape[1] + 1), 512) if points.shape[1] else BATCH
    against = None
    if points.shape[1] and draws_counts(plain.data) and (near := _by_iterated_filtering(estimator, rng, show)):
        points = near.draw(rng, count)
        against = near.log_density(points)
    while not np.isfinite((first := estimator.all(points[:count], new_seeds(rng, count))).log_target).any():
        if estimator.method.particles >= most:
            raise impossible(problem, first.failed_at.max())
        estimator = estimator.with_particles(min(8 * estimator.method.particles, most))

    logs = first.log_likelihood if against is None else first.log_target - against
    logs = np.where(np.isfinite(first.log_target), logs, -np.inf)
    estimator, mixture, points = _search(estimator, points[:count], logs, rng, show)
    while (variance := _variance(estimator, points, rng)[1]) > limits.variance and estimator.method.particles < most:
        show("Choosing the number of particles", estimator.method.particles, most)
        factor = 2 ** int(np.ceil(np.log2(min(variance / limits.variance, 8))))  # the variance falls as 1 / particles
        estimator = estimator.with_particles(min(factor * estimator.method.particles, most))
    return Start(estimator, mixture, points, variance)


def draws_counts(data: Data) -> bool:
    """Whether a transition has sites that no guide can steer."""
    params = rehearse(data.model.prior)[0].value
    state, inputs = rehearse(data.model.initial, params)[0].value, jax.tree.map(lambda x: x[0], data.series.inputs)
    return not rehearse(data.model.transition, params, state, inputs)[1].smooth


def _by_iterated_filtering(estimator: Estimator, rng: np.random.Generator, show: Progress) -> Mixture | None:
    """A proposal around the posterior's modes. Most prior draws of a count model lose the data, and say nothing."""
    model, series, steps = estimator.data
    done = itertools.count(1)

    def on_pass(_: int) -> None:
        show("Iterated filtering", next(done), len(_REACH) + 1)

    search = Search(model, series, int(steps), {}, _SEARCH_PARTICLES, rng, with_prior=True, on_pass=on_pass)
    swarms = search.climb(search.starts(_STARTS), {}, _REACH).swarms
    heights = search.evaluate(swarms.mean(axis=1), {}, 2)[0]
    if not np.isfinite(heights).any():
        return None
    points = swarms[heights > heights.max() - _RIVAL].reshape(-1, swarms.shape[2])
    wide = np.diag((_REACH[-1] * search.scales) ** 2)
    mixture = Mixture.fit(points, np.full(len(points), 200 / len(points)), wide, rng)
    return mixture._replace(factors=1.5 * mixture.factors)


def _search(
    estimator: Estimator, points: np.ndarray, logs: np.ndarray, rng: np.random.Generator, show: Progress
) -> tuple[Estimator, Mixture, np.ndarray]:
    """Adaptive importance sampling from weighted prior draws. Flattened weights move each proposal only part way."""
    count, size = points.shape
    covariance = np.diag(np.var(points, axis=0))
    heights: list[float] = []
    for round_ in range(_MOST_ROUNDS):
        weights, power = flattened(logs, count / 5)
        mixture = Mixture.fit(points, weights, covariance, rng)
        stalled = len(heights) > 2 and heights[-1] < heights[-3] + 1
        if power > 0.7 or stalled or not size or round_ == _MOST_ROUNDS - 1:
            break
        show("Finding a start", round_ + 1, _MOST_ROUNDS)
        estimator = _referenced(estimator, mixture, around=False)
        proposed, covariance = mixture.draw(rng, count), mixture.covariance
        targets = estimator.all(proposed, new_seeds(rng, count)).log_target
        if np.isfinite(targets).any():
            points, logs = proposed, targets - mixture.log_density(proposed)
            heights.append(np.sort(targets)[-count // 4])
    show("Finding a start", _MOST_ROUNDS, _MOST_ROUNDS)
    estimator = _referenced(estimator, mixture, around=True)
    return estimator, mixture, points[rng.choice(count, count, p=weights / weights.sum())]


def _referenced(estimator: Estimator, mixture: Mixture, *, around: bool) -> Estimator:
    """A guided estimator gains references: at the centre and, if ``around``, at both ends of each parameter."""
    if estimator.references is None:
        return estimator
    scales = np.sqrt(np.diag(mixture.covariance))
    reach = 2.5 * mixture.covariance / scales[:, None]  # the other parameters follow along the ridge
    offsets = np.vstack([np.zeros((1, len(scales))), *([reach, -reach] if around else [])])
    return estimator.guided_from(mixture.centres[0] + offsets, scales)


def _variance(estimator: Estimator, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The log of the mean likelihood at the first few points, and the mean variance of the log likelihood there."""
    vectors = np.repeat(points[:_POINTS], _REPEATS, axis=0)
    logs = estimator.all(vectors, new_seeds(rng, len(vectors))).log_likelihood.reshape(_POINTS, _REPEATS)
    variance = np.var(logs, axis=1, ddof=1).mean() if np.isfinite(logs).all() else np.inf
    return special.logsumexp(logs, axis=1) - np.log(_REPEATS), float(variance)


def _bootstrap_is_better(start: Start, rng: np.random.Generator) -> bool:
    """A guide follows one mode of the states. If there are others, the bootstrap filter finds more likelihood."""
    plain = replace(start.estimator, references=None).with_particles(_CHECK_PARTICLES)
    (guided, variance), (unguided, plain_variance) = (_variance(e, start.points, rng) for e in (start.estimator, plain))
    if plain_variance <= variance > _GUIDED.variance:
        return True
    with np.errstate(invalid="ignore"):
        return _finds_more(unguided - guided, variance, plain_variance)


def _finds_more(gains: np.ndarray, variance: float, plain_variance: float) -> bool:
    """A very noisy estimate is often a few times too high by luck; by Markov's inequality, seldom fifty times."""
    margin = 0.2 + 3 * np.sqrt((variance + plain_variance) / (_POINTS * _REPEATS)) if plain_variance <= 4 else 4.0
    return bool(np.median(gains) > margin)
