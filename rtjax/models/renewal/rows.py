"""One signal's rows, laid out day by day for the dynamics."""

from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Counts, Observations
from rtjax.data.series.daily import by_day, usable_counts
from rtjax.errors import InputError, Notice
from rtjax.models.renewal.dynamics import SignalDay
from rtjax.models.renewal.truncation import Unreported

_CLEANABLE_ODDS = 0.25  # days that lack no more than this are near enough complete for the rules of cleaning


class Rows(NamedTuple):
    """Arrays over the model's days."""

    inputs: SignalDay
    value: np.ndarray
    seen: np.ndarray
    shown: np.ndarray
    """The days on which a predicted count means the same as a row of the file."""
    notices: tuple[Notice, ...]


def lay_out(observations: Observations, role: str, days: np.ndarray, unreported: Unreported, cleaning: bool) -> Rows:
    exposure = np.ones(len(days))
    notices: tuple[Notice, ...] = ()
    if role == "positive":
        counts, tested = _survey(observations)
        exposure[counts.day - days[0]] = tested / counts.span
    else:
        incomplete = np.flatnonzero(unreported.odds > _CLEANABLE_ODDS).max(initial=-1) + 1
        counts, notices = usable_counts(observations, role, cleaning, incomplete=int(incomplete))
    value, seen, span, shown = by_day(counts, observations.calendar, days)

    odds, odds_sd = np.zeros((2, len(days)))
    recent = (observations.last_day - days[0] - np.arange(len(unreported.odds)))[: observations.last_day - days[0] + 1]
    odds[recent], odds_sd[recent] = unreported.odds[: len(recent)], unreported.sd[: len(recent)]
    if unreported.by_day:  # a row of several days is as complete as they are on average
        shares = 1 / (1 + odds)
        for step in np.flatnonzero((odds > 0) & (span > 1)):
            odds[step] = 1 / shares[step + 1 - int(span[step]) : step + 1].mean() - 1
    inputs = SignalDay((span > 1).astype(float), span, exposure, np.zeros(len(days)), odds, odds_sd)
    return Rows(inputs, value * seen, seen, seen if role == "positive" else shown, notices)


def allow_for_seeding(rows: Rows, delay: np.ndarray) -> Rows:
    """Where the first counts are far below those of a week later, trust them less.

    Such data begin with the outbreak or with its surveillance. Reports of earlier infections are then missing, which
    smooth seeding cannot mimic, and their catching up would pass for a high Rt.
    """
    daily, day = (rows.value / rows.inputs.span / rows.inputs.exposure)[rows.seen], np.flatnonzero(rows.seen)
    first, later = daily[day < day[0] + 3], daily[(day >= day[0] + 3) & (day < day[0] + 10)]
    if not (len(later) and first.mean() + 1 < 0.4 * later.mean() and first.max() < np.median(later)):
        return rows
    seeded_share = np.zeros(len(rows.seen))
    seeded_share[day[0] : day[0] + len(delay)] = (1 - np.cumsum(delay))[: len(seeded_share) - day[0]]
    return rows._replace(inputs=rows.inputs._replace(seeding_variance=(2 * seeded_share) ** 2))


def _survey(observations: Observations) -> tuple[Counts, np.ndarray]:
    """The rows on which anyone was tested, and how many were."""
    table = observations.table
    wrong = (table["positive"] > table["tested"]) | (table["positive"] < 0)
    wrong |= (table["positive"] > 0) & table["tested"].isna()
    if wrong.any():
        row = table[wrong].iloc[0]
        raise InputError(
            f"{observations.source} has {row['positive']:g} positive of {row['tested']:g} tested on "
            f"{observations.calendar.label(row['day'])}. Correct that row, or leave both cells empty."
        )
    rows = table[(table["tested"] > 0) & table["positive"].notna()]
    if rows.empty:
        raise InputError(f"{observations.source} has no row on which anyone was tested. Leave out positive_delay.")
    counts = Counts(rows["day"].to_numpy(int), rows["positive_span"].to_numpy(int), rows["positive"].to_numpy(float))
    return counts, rows["tested"].to_numpy(float)
