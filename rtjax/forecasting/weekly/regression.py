"""How waves go on and turn, learned from the earlier weeks of all regions by a Bayesian linear regression.

For each number of weeks ahead it predicts the change in a region's log count. The slopes' prior serves a short file,
and a long one overrules it. Each week's forecast has the slopes that were known in that week.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from rtjax.forecasting.weekly import constants
from rtjax.forecasting.weekly.panel import Smoothed, Weeks, change, common, faded, in_a_row

MOST_WEEKS_AHEAD = 8

_YEAR = 365.2425  # days


def carried(ahead: int) -> float:
    """The weeks' worth of a trend that so many weeks hold."""
    return float(np.sum(constants.DAMPING ** np.arange(1, ahead + 1)))


@dataclass(frozen=True)
class Regression:
    past: Smoothed

    def damped(self, ahead: int) -> Weeks:
        """The plain rule that the prior builds on: the common trend and part of a region's own go on, and fade."""
        return carried(ahead) * (self.trend + constants.OWN_SHARE * self._own_trend)

    def learned(self, ahead: int) -> Weeks:
        past, priors = self.past, constants.TERMS
        parts, (came, usable) = self.terms(ahead), past.outcome(ahead)
        terms = np.stack([np.broadcast_to(parts[name][0], came.shape) for name in priors], axis=-1)
        means = np.array([term.mean * parts[name][1] for name, term in priors.items()])
        worth = np.array([term.weeks * term.size**2 for term in priors.values()])
        worth[list(priors).index("earlier years")] *= ahead**2
        residuals = came - terms @ means
        weights = past.precision * usable * np.where(past.counted, 1.0, constants.STAND_IN_WEIGHT)
        weights *= past.recency(constants.HALF_LIFE) / np.hypot(1, residuals / (constants.OUTLYING_CHANGE * ahead**0.5))
        weighted = (terms * weights[..., None]).mT
        squares, products = (np.cumsum(weighted @ other, axis=0)[:-ahead] for other in (terms, residuals[..., None]))
        slopes = np.tile(means[:, None], (len(terms), 1, 1))
        slopes[ahead:] += np.linalg.solve(squares + np.diag(0.7 * past.precision[-1].sum() * worth), products)
        return (terms @ slopes)[..., 0]

    def terms(self, ahead: int) -> dict[str, tuple[np.ndarray, float]]:
        """Each one's values, and the factor on the prior mean of its slope."""
        past, weeks, lasting, passing = self.past, len(self.past.logs), carried(ahead), ahead**0.5
        (growth, _), (visit_growth, own_visit_growth) = past.growth, past.visit_growth
        own_visits = faded(own_visit_growth, constants.TREND_MEMORY)
        own_visits -= self._own_trend * past.precision * np.isfinite(past.log_visits)
        excess, (used_up, for_each, lead) = past.level - np.cumsum(growth, axis=0), self._wave
        years = np.cumsum(self._earlier_years, axis=0)
        return {
            "constant": (np.ones(()), 1.0),
            "trend": (self.trend, lasting),
            "own trend": (self._own_trend, lasting),
            "last week": (growth - self.trend, passing),
            "own excess": (np.clip(excess - faded(excess, constants.EXCESS_MEMORY), -1.0, 1.0), passing),
            "visits' trend": (past.trend(visit_growth) - self.trend, lasting),
            "visits' last week": (visit_growth - growth, passing),
            "own visits' trend": (own_visits, lasting),
            "own visits' level": (self._visit_gap, 1.0),
            "used up": (used_up, 1.0),
            "used up for each": (for_each, ahead),
            "trend and used up": (self.trend * for_each, 1.0),
            "lead": (lead, 1.0),
            "earlier years": (years[ahead : weeks + ahead] - years[:weeks], 1.0),
            "earlier years' trend": (faded(self._earlier_years, constants.TREND_MEMORY)[:weeks], lasting),
            "turn of the year": (self.year_end(ahead), 1.0),
        }

    def year_end(self, ahead: int) -> Float[np.ndarray, "week 1"]:
        """What a passing rise about New Year will add, less what the other terms carry on of it."""
        rise, weeks = self._rise, len(self.past.logs)
        trend = self.past.trend(growth := change(rise)[:weeks])
        expected = carried(ahead) * trend + constants.TERMS["last week"].mean * ahead**0.5 * (growth - trend)
        return rise[ahead : weeks + ahead] - rise[:weeks] - expected

    @cached_property
    def trend(self) -> Float[np.ndarray, "week 1"]:
        return self.past.trend(self.past.growth.common)

    @cached_property
    def _own_trend(self) -> Weeks:
        return faded(self.past.growth.own, constants.TREND_MEMORY)

    @cached_property
    def _visit_gap(self) -> Weeks:
        """How much higher than lately a region's visits stand to its level, beyond what is so everywhere."""
        past = self.past
        gap = np.where(past.counted, past.log_visits - past.level, np.nan)
        usual = pd.DataFrame(gap).ewm(alpha=1 - constants.GAP_MEMORY).mean().to_numpy()
        weights, gap = past.precision * np.isfinite(gap), np.nan_to_num(gap - usual)
        return np.clip(gap - common(gap, weights), -0.7, 0.7) * weights

    @cached_property
    def _wave(self) -> tuple[Weeks, Weeks, Weeks]:
        """The recent sum of counts, which stands for the susceptibles used up, over the region's mean and for each
        person; and how far the region is ahead of the others."""
        past, people = self.past, self.past.panel.people
        size = np.exp(past.level)
        relative = size / np.average(size, axis=0, weights=past.known)
        for_each = relative if people is None else size / people / np.average(size / people, weights=past.known)
        sums = (np.sqrt(faded(rate, np.exp(-1 / constants.IMMUNE_WEEKS))) - 1 for rate in (relative, for_each))
        lead = np.log(relative) - common(np.log(relative), past.precision * past.known)
        long = np.interp(past.known.any(axis=1).sum(), constants.LONG_HISTORY, (0.0, 1.0))
        return long * next(sums), long * next(sums), long * lead

    @cached_property
    def _rise(self) -> Float[np.ndarray, "longer 1"]:
        """From 0 to 1, for the weeks ahead too."""
        weeks, last_day = np.arange(1 - len(self.past.logs), MOST_WEEKS_AHEAD + 1)[:, None], self.past.panel.winter
        if last_day is None:
            return np.zeros(weeks.shape)
        top, before, after = constants.YEAR_END
        days = (last_day + 7 * weeks - top + _YEAR / 2) % _YEAR - _YEAR / 2
        return np.exp(-0.5 * (days / np.where(days < 0, before, after)) ** 2)

    @cached_property
    def _earlier_years(self) -> Float[np.ndarray, "longer 1"]:
        """The common growth at the same time of year, apart from that rise. One year alone is shrunk by a third."""
        weeks, valid = len(self.past.logs), in_a_row(self.past.known).any(axis=1)
        growth = self.past.growth.common - constants.TERMS["turn of the year"].mean * change(self._rise)[:weeks]
        apart = np.arange(len(self._rise))[:, None] - np.arange(weeks)
        off = (apart + _YEAR / 14) % (_YEAR / 7) - _YEAR / 14
        kernel = np.exp(-0.5 * (off / constants.SEASON_SD) ** 2) / (np.sqrt(2 * np.pi) * constants.SEASON_SD)
        weights = kernel * (apart > _YEAR / 14) * valid
        return weights @ growth / (weights.sum(axis=1, keepdims=True) + 0.5)
