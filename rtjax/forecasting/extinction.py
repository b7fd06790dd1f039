"""Whether chains of transmission have ended, from the generating function of the branching process.

A fit's infections are continuous, and a trickle of introductions keeps them above zero. So the days after the last
report are worked out again here in whole people, without that trickle, and given that nothing was reported on them.
Let u(t) be the chance that a person infected on day t is not counted, and that nobody in the chains from that person
is. It follows backwards from the later days' u. Given no report, the process is again a branching process, with each
day's offspring thinned by u (Harris 1963). The generation time and the delay are those of the last day of data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from rtjax.forecasting import whole_numbers
from rtjax.forecasting.protocol import Seed
from rtjax.forecasting.spread import Offspring

_HOPELESS = np.log(1e-3)  # a run of days without a case that is less likely than this says the fit is wrong


class Chains(NamedTuple):
    """What may lead to reports after a day on which the fit's infections are taken as they stand."""

    earlier: Float[np.ndarray, "lag draw"]
    """The infections up to that day."""
    rt: Float[np.ndarray, "day draw"]
    """On the days after it: those of the data first, and then any of a forecast."""
    watched: Float[np.ndarray, " quiet"]
    """For each of those days of data, none of which has a case: the share of its reports that would be known by now."""
    imported: Float[np.ndarray, " day"]
    generation_time: Float[np.ndarray, "lag draw"]
    delay: Float[np.ndarray, "lag draw"]
    offspring: Offspring

    def redrawn(self, seed: Seed) -> Float[np.ndarray, "quiet draw"]:
        """The infections of the quiet days, given that none of them has led to a report so far."""
        (unit, clustering, _), memory, quiet = self.offspring, len(self.earlier), len(self.watched)
        unseen, _ = self._backwards(self.watched)
        scores = seed.stream("quiet days").standard_normal(unseen.shape)
        infections = np.concatenate([self.earlier, np.zeros(unseen.shape)])
        for day in range(quiet):
            pressure = np.sum(infections[day : day + memory] * self.generation_time[::-1], axis=0) + self.imported[day]
            kept = unseen[day] / (1 + clustering * (1 - unseen[day]))
            mean = kept * self.rt[day] * pressure / unit
            infections[memory + day] = unit * whole_numbers.quantile(mean, kept * clustering, scores[day])
        return infections[memory:]

    def log_silence(self, days: int | None) -> Float[np.ndarray, " draw"]:
        """Of no report on the quiet days, nor on so many further ``days``; ``None`` is for ever."""
        counted = self.watched if days == 0 else np.ones(len(self.watched) + days if days else len(self.rt))
        memory, (_, hazard) = len(self.earlier), self._backwards(counted, lasting=days is None)
        counted = np.append(counted, np.full(memory, float(days is None)))
        total = self.imported[: len(hazard)] @ hazard[: len(self.imported)] / self.offspring.unit
        for day in range(memory):  # what the earlier infections still cause, and what is still reported of them
            sources = self.earlier[day:][::-1]
            total += hazard[day] * np.sum(sources * self.generation_time[day:], axis=0) / self.offspring.unit
            total += counted[day] * np.sum(sources[:-1] * self.delay[day + 1 :], axis=0)
        return -total

    def _backwards(self, counted: np.ndarray, *, lasting: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """By day: u; and minus the log chance that one person's pressure of infection leads to no report.

        If the count is ``lasting``, any infection beyond the last day is taken to lead to a report.
        """
        (unit, clustering, _), memory, days = self.offspring, len(self.earlier), len(counted)
        clustering = np.maximum(clustering, 1e-12)
        counted = np.append(counted, np.full(memory, float(lasting)))
        unseen, hazard = np.empty((days, len(clustering))), np.zeros((days + memory, len(clustering)))
        if lasting:
            hazard[days:] = self.rt[-1] * np.log1p(clustering) / clustering
        for day in reversed(range(days)):
            later = np.einsum("ld,ld->d", hazard[day + 1 : day + 1 + memory], self.generation_time)
            unseen[day] = np.maximum(1 - unit * counted[day : day + memory] @ self.delay, 0.0) * np.exp(-later)
            hazard[day] = self.rt[day] * np.log1p(clustering * (1 - unseen[day])) / clustering
        return unseen, hazard


class Ending:
    """The chance that no further case is ever reported."""

    def __init__(self, chains: Chains) -> None:
        self.chains, self.so_far = chains, chains.log_silence(0)
        self.never = self._mean(None)

    def _mean(self, days: int | None) -> float:
        """The fit's draws already allow for the quiet days, so each draw's chance is the one given those."""
        logs = self.chains.log_silence(days) - self.so_far
        return float(special.logsumexp(logs) - np.log(len(logs)))

    def chance(self, days: int = 0) -> float | None:
        """After so many more days without a case. None if those days all but rule out the fit."""
        silence = self._mean(days) if days else 0.0
        return None if silence < _HOPELESS else min(float(np.exp(self.never - silence)), 1.0)

    def days_until(self, wanted: float, most: int) -> int | None:
        """The fewest days without a case, up to ``most``, after which the chance is as ``wanted``."""
        if self.never >= np.log(wanted):
            return 0
        too_few, enough = 0, most + 1
        while enough - too_few > 1:
            days = min((too_few + enough) // 2, 2 * too_few + 32)
            too_few, enough = (too_few, days) if self.never - self._mean(days) >= np.log(wanted) else (days, enough)
        return enough if enough <= most and self.chance(enough) is not None else None
