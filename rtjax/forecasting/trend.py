"""The default forecaster: Rt moves from its last value towards a target, and strays, as the series' past suggests."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from rtjax.forecasting import constants
from rtjax.forecasting.history import History, step
from rtjax.forecasting.protocol import Course, Past, Seed

_RANKED_DAYS = 28


@dataclass(frozen=True)
class Trend:
    """Each trajectory has its own persistence and its own size of straying, so the intervals have heavy tails."""

    persistence: float | None = None
    """The median in days, if it is given and not learned. The target is then an Rt of 1."""

    name: ClassVar[str] = "trend"

    def course(self, past: Past, days: int, seed: Seed) -> Course:
        history, last, ahead = History.of(past), past.log_rt[-1], np.arange(1, days + 1)[:, None]
        scores, generations = seed.stream("trend").standard_normal((3, len(last))), ahead / past.generation
        rise, young = np.maximum(last, 0.0), 0.0
        if self.persistence is None:
            median, target = _persistence_and_target(history, last)
            pace = np.exp(-constants.PERSISTENCE_SD * scores[0]) / median + rise / constants.FURTHER_GROWTH
            young = history.young
        else:
            median, target = np.full(len(last), self.persistence / past.generation), np.zeros(len(last))
            pace = np.exp(-constants.GIVEN_PERSISTENCE_SD * scores[0]) / median
        kept = np.exp(-generations * pace)
        straying = _straying(past, history)
        log_rt = kept * last + (1 - kept) * target * np.exp(-generations / constants.PULL_LASTS)
        log_rt += _excursions(past, straying, days, seed)

        wander = constants.WANDER * history.roughness * np.exp(constants.WANDER_SD * scores[1])
        finding = young * (constants.FINDING_SD + constants.FINDING_SD_OF_RISE * rise)
        shift = (wander + finding) * scores[2] - young * constants.FINDING_FALL_OF_RISE * rise
        learned = {
            "persistence": np.median(median) * past.generation,
            "target_rt": np.exp(np.median(target)),
            "straying": straying,
            "roughness": history.roughness,
        }
        ahead = np.minimum(ahead, constants.WANDER_DAYS)
        log_reporting = np.sqrt(ahead) * shift - ahead * wander**2 / 2  # so that the wander's mean is 1
        return Course(log_rt, log_reporting, learned={name: float(value) for name, value in learned.items()})


def _persistence_and_target(history: History, last: Float[np.ndarray, " draw"]) -> tuple[np.ndarray, np.ndarray]:
    """By draw: the median persistence in generations, and the log Rt that it moves to."""

    def between(one: np.ndarray | float, other: np.ndarray | float, share: np.ndarray | float) -> np.ndarray:
        return np.power(one, 1 - share) * np.power(other, share)

    falling, steady = expit(-last / constants.FALLING_WIDTH), step(history.correlation, *constants.STEADY)
    young = history.young * (1 - falling)
    median = between(constants.OUTBREAK_RISE, constants.OUTBREAK_FALL, falling)
    median = between(between(median, constants.IN_WAVES, history.endemic), constants.YOUNG_RISE, young)
    own = -constants.STEADY_LAG / np.log(history.correlation)
    return between(median, own, steady), history.target * (1 - young) * (1 - steady)


def _straying(past: Past, history: History) -> float:
    measures = np.array([past.log_rt[-1].std() / constants.USUAL_SD, history.change / constants.CHANGE[0]])
    sd = min(constants.STRAYING * np.prod(measures**constants.STRAYING_POWERS), constants.MOST_STRAYING)
    sd *= constants.STRAYING_OF_WEEKS**past.by_week * constants.STRAYING_OF_YOUNG**history.young
    return min(sd, constants.MOST_STRAYING * (history.change / constants.STILL) ** 2)


def _excursions(past: Past, sd: float, days: int, seed: Seed) -> Float[np.ndarray, "ahead draw"]:
    """A Matern-3/2 process that starts at zero, so that the band opens gradually. It is bent to stay within 1."""
    rng, draws = seed.stream("excursions"), past.log_rt.shape[1]
    decay = np.exp(-1 / (constants.STRAYING_TIME * past.generation))
    sizes = sd * np.sqrt((1 - decay**2) ** 3 / (1 + decay**2)) * rng.lognormal(0.0, constants.STRAYING_SD, draws)
    paths = np.pad(sizes * rng.standard_normal((max(days, _RANKED_DAYS), draws)), ((2, 0), (0, 0)))
    for day in range(2, len(paths)):
        paths[day] += 2 * decay * paths[day - 1] - decay**2 * paths[day - 2]
    paths = np.tanh(paths[2:])
    if past.shared is not None:
        heights = np.cumsum(paths[:_RANKED_DAYS], axis=0).sum(axis=0)
        paths = paths[:, np.argsort(heights)[np.argsort(np.argsort(past.shared))]]
    return paths[:days]
