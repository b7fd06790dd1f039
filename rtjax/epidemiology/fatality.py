"""The fatality ratio of cases, adjusted for the delay from a case's date to death (after Nishiura et al. 2009).

A case has died by now with the chance p F, where F is the share of the delay that has passed. So the deaths are a sum
of binomials, for which one binomial of the same mean and variance stands in. With a prior in proportion to 1 / sqrt(p),
the posterior of p is a beta distribution that is scaled, and cut off at 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from rtjax.contracts.posterior import QUANTILES
from rtjax.data.observations import Observations
from rtjax.epidemiology.durations import Duration
from rtjax.epidemiology.uncertain_times import Candidates, convolved
from rtjax.errors import InputError, Notice

WINDOW = 28

_LEAST_KNOWN = 0.5  # outcomes, below which a date has no estimate
_UNDER_WAY = 5.0, 0.02  # earlier cases whose outcome is still open, and their share of all, from which they matter
_DOUBTFUL, _IMPOSSIBLE = 0.005, 1e-6  # the chance of so many deaths, if every case died
_DRAWS = 500
_GOLDEN = (np.sqrt(5) - 1) / 2


class Outcomes(NamedTuple):
    """As they stood on each date, under each candidate for the delay."""

    deaths: Float[np.ndarray, " date"]
    known: Float[np.ndarray, "candidate date"]
    """The sum of F over the cases: the deaths to expect if all were fatal."""
    trials: Float[np.ndarray, "candidate date"]

    def beta(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two shapes of the posterior of the binomial's chance, and that chance where p is 1."""
        trials = np.maximum(np.maximum(self.trials, self.deaths), 1e-9)
        return self.deaths + 0.5, trials - self.deaths + 1, np.clip(self.known / trials, 1e-12, 1.0)

    def at(self, levels: Float[np.ndarray, " draw"], candidates: Int[np.ndarray, " draw"]) -> np.ndarray:
        """(draw, date): the ratio at these levels of its posterior, each under its own candidate."""
        first, second, top = self.beta()
        mass = special.betainc(first, second, top)[candidates]
        ratio = special.betaincinv(first, second[candidates], levels[:, None] * mass) / top[candidates]
        return np.where(mass > 1e-200, np.minimum(ratio, 1.0), 1.0)


@dataclass(frozen=True)
class Fatality:
    days: Int[np.ndarray, " date"]
    """Those on which a row of deaths ends."""
    cases: Float[np.ndarray, " date"]
    deaths: Float[np.ndarray, " date"]
    so_far: Outcomes
    recent: Outcomes
    chances: Float[np.ndarray, " candidate"]
    notices: tuple[Notice, ...]

    def draws(self, count: int) -> Float[np.ndarray, " draw"]:
        """Of the overall ratio on the last date, evenly spread."""
        return Outcomes(*(part[..., -1:] for part in self.so_far)).at(*self._spread(count))[:, 0]

    def table(self) -> pd.DataFrame:
        """A date on which next to no outcome is known has no estimate."""
        crude = self.deaths / np.where(self.cases > 0, self.cases, np.nan)
        columns = {"day": self.days, "cases": self.cases, "deaths": self.deaths, "crude": crude}
        columns["known_outcomes"] = self.chances @ self.so_far.known
        columns |= self._quantiles(self.so_far, list(QUANTILES))
        recent = self._quantiles(self.recent, ["lower_90", "median", "upper_90"])
        return pd.DataFrame(columns | {f"recent_{name}": values for name, values in recent.items()})

    def _spread(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        places = np.arange(count) + 0.5
        return places * _GOLDEN % 1, np.searchsorted(np.cumsum(self.chances), places / count)

    def _quantiles(self, outcomes: Outcomes, names: list[str]) -> dict[str, np.ndarray]:
        levels = np.array([QUANTILES[name] for name in names])
        if len(self.chances) == 1:
            found = outcomes.at(levels, np.zeros(len(levels), int))
        else:
            found = np.quantile(outcomes.at(*self._spread(_DRAWS)), levels, axis=0)
        return dict(zip(names, np.where(self.chances @ outcomes.known < _LEAST_KNOWN, np.nan, found), strict=True))


def estimate(
    data: Observations, delay: Duration, uncertainty: tuple[float, float] | None = None, window: int = WINDOW
) -> Fatality:
    """From the roles ``cases``, ``deaths`` and any ``imported``. The recent ratio is of the deaths in a ``window``."""
    first, notices = data.first_day, []
    days = np.arange(first, data.last_day + 1)
    cases = data.counts("cases").spread(first, data.last_day)
    if (blank := np.isnan(cases)).any():
        cases = np.interp(days, days[~blank], cases[~blank])
        message = f"For the fatality ratio, the cases of {data.calendar.labels(days[blank], 4)} were filled in"
        notices.append(Notice("cases-filled", f"{message} from the days around."))
    if "imported" in data.roles:
        cases += np.nan_to_num(data.counts("imported").spread(first, data.last_day))
    rows = data.counts("deaths")
    deaths, ends = rows.spread(first, data.last_day), rows.day - first
    all_cases, all_deaths = np.cumsum(cases)[ends], np.nancumsum(deaths)[ends]

    earlier, (least, share) = cases[:7].mean() * delay.mean, _UNDER_WAY
    if earlier > max(least, share * cases.sum()):
        skipped = int(np.searchsorted(np.cumsum(delay.pmf()), 0.95))
        deaths[: ends[ends < skipped].max(initial=-1) + 1] = np.nan
        message = (
            f"The epidemic was under way on the first day, so the fatality ratio leaves out the deaths of the first "
            f"{skipped} days: many are of earlier cases."
        )
        notices.append(Notice("early-deaths", message, "note"))
    candidates = Candidates.of(delay, uncertainty)
    so_far, recent = (_outcomes(cases, deaths, candidates.pmf, own, ends) for own in (len(days), window))
    if not len(ends) or candidates.chance @ so_far.known[:, -1] < _LEAST_KNOWN:
        raise InputError(f"{data.source} is too short for this delay: next to no outcome is known. Give more days.")
    if so_far.deaths[-1] > cases.sum():
        raise InputError(
            f"{data.source} has {so_far.deaths[-1]:,.0f} deaths and only {cases.sum():,.0f} cases, so they cannot be "
            "deaths of those cases. Check the two columns, and whether either holds running totals."
        )
    if (chance := candidates.chance @ special.betainc(*so_far.beta())[:, -1]) < _DOUBTFUL:
        message = (
            "There are more deaths than the cases could have led to by now, even if all are fatal. The delay is too "
            "long, or cases are missing, so the fatality ratio is too high and its interval too narrow."
        )
        notices.append(Notice("too-many-deaths", message, "unreliable" if chance < _IMPOSSIBLE else "warning"))
    return Fatality(rows.day, all_cases, all_deaths, so_far, recent, candidates.chance, tuple(notices))


def _outcomes(cases: np.ndarray, deaths: np.ndarray, pmf: np.ndarray, window: int, ends: np.ndarray) -> Outcomes:
    """Of the ``window`` days up to each end. Days without a count of deaths are left out of what is known, too."""

    def within(daily: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.pad(daily, [(0, 0)] * (daily.ndim - 1) + [(1, 0)]), axis=-1)
        return np.maximum(running[..., ends + 1] - running[..., np.maximum(ends + 1 - window, 0)], 0.0)

    due = convolved(cases, pmf)
    passed = np.cumsum(pmf, axis=1)
    # F squared enters as its daily change, which is zero from the end of the delay on, and again as a case leaves.
    lags = np.arange(min(len(cases), pmf.shape[1] + window))
    inside = passed[:, np.minimum(lags, pmf.shape[1] - 1)]
    inside -= np.pad(inside, ((0, 0), (window, 0)))[:, : len(lags)]
    change = np.diff(inside**2, axis=1, prepend=0.0)
    squares = np.cumsum(convolved(cases, change[:, : np.flatnonzero(change.any(axis=0)).max(initial=0) + 1]), axis=1)
    trials = within(due) ** 2 / np.maximum(squares[:, ends], 1e-12)
    return Outcomes(within(np.nan_to_num(deaths)), within(due * ~np.isnan(deaths)), trials)
