"""One signal's rows, laid out day by day for the dynamics."""

from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Counts, Observations, Ranges
from rtjax.data.series.daily import by_day, usable_counts
from rtjax.errors import InputError, Notice
from rtjax.models.renewal.dynamics import SignalDay
from rtjax.models.renewal.passing_fall import RowAge
from rtjax.models.renewal.truncation import Unreported

_INDEPENDENT_DAYS = 7.0  # a longer sum is no more precise: what it holds depends on when it was made
_VISITS = 1e5
_CLEANABLE_ODDS = 0.25  # days that lack no more than this are near enough complete for the rules of cleaning


class Rows(NamedTuple):
    """Arrays over the model's days."""

    inputs: SignalDay
    value: np.ndarray
    seen: np.ndarray
    shown: np.ndarray
    """The days on which a predicted count means the same as a row of the file."""
    notices: tuple[Notice, ...]
    unit: float = 1.0
    """What a 1 in the file is in ``value``."""


def lay_out(observations: Observations, role: str, days: np.ndarray, unreported: Unreported, cleaning: bool) -> Rows:
    exposure, unit = np.ones(len(days)), 1.0
    notices: tuple[Notice, ...] = ()
    if role == "positive":
        counts, tested = _survey(observations)
        exposure[counts.day - days[0]] = tested / counts.span
    elif role == "ed_share":
        counts, unit = _shares(observations)
    else:
        incomplete = np.flatnonzero(unreported.odds > _CLEANABLE_ODDS).max(initial=-1) + 1
        counts, notices = usable_counts(observations, role, cleaning, incomplete=int(incomplete), backlogs=False)
    value, seen, span, shown = by_day(counts, observations.calendar, days)
    if role == "ed_share":
        exposure = 1 / span  # a row's share is a mean over its days

    odds, odds_sd = np.zeros((2, len(days)))
    recent = (observations.last_day - days[0] - np.arange(len(unreported.odds)))[: observations.last_day - days[0] + 1]
    odds[recent], odds_sd[recent] = unreported.odds[: len(recent)], unreported.sd[: len(recent)]
    if unreported.by_day:  # a row of several days is as complete as they are on average
        shares = 1 / (1 + odds)
        for step in np.flatnonzero((odds > 0) & (span > 1)):
            odds[step] = 1 / shares[step + 1 - int(span[step]) : step + 1].mean() - 1
    independent, age = np.minimum(span, _INDEPENDENT_DAYS), RowAge.of(seen, span)
    inputs = SignalDay((span > 1).astype(float), span, independent, exposure, odds, odds_sd, age)
    if len((ranges := observations.ranges(role)).day) and role != "positive":
        offsets, widths = _suppressed(ranges, observations.counts(role), counts, days)
        inputs = inputs._replace(offsets=offsets, widths=widths)
    return Rows(inputs, value * seen, seen, seen if role == "positive" else shown, notices, unit)


def _suppressed(ranges: Ranges, given: Counts, fitted: Counts, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each day: the values that its row may have, less the one that stands for them, and how many each covers."""
    middle = given.value[np.searchsorted(given.day, ranges.day)]
    cells = {}
    for day, span, value in zip(*fitted, strict=True):
        if (inside := (ranges.day > day - span) & (ranges.day <= day)).any():
            least, most = (value + np.sum((end - middle)[inside]) for end in (ranges.least, ranges.most))
            edges = [max(least, 0.0)]
            while edges[-1] <= most:  # a count's probability changes little within a part of its own sd
                edges.append(min(edges[-1] + max(np.floor(0.4 * np.sqrt(edges[-1])), 1), most + 1))
            cells[day - days[0]] = (np.add(edges[:-1], edges[1:]) - 1) / 2 - value, np.diff(edges)
    longest = max((len(widths) for _, widths in cells.values()), default=1)
    offsets, widths = np.zeros((2, len(days), -(-longest // 8) * 8))
    widths[:, 0] = 1
    for step, (own_offsets, own_widths) in cells.items():
        offsets[step, : len(own_widths)], widths[step, : len(own_widths)] = own_offsets, own_widths
    return offsets, widths


def _shares(observations: Observations) -> tuple[Counts, float]:
    """As counts among so many visits that only the noise which is learned matters. Also what a 1 is in them."""
    shares = observations.counts("ed_share")
    if len(wrong := shares.day[(shares.value < 0) | (shares.value > 100)]):
        raise InputError(
            f"{observations.source} has an ed_share that is no share or percentage on "
            f"{observations.calendar.labels(wrong)}. For a count of visits, set ed_visits_delay instead."
        )
    unit = _VISITS if shares.value.max() <= 1 else _VISITS / 100
    return shares._replace(value=np.round(shares.value * unit)), unit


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
