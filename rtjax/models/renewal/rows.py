"""One signal's rows, laid out day by day for the dynamics."""

from typing import NamedTuple

import numpy as np

from rtjax.data.cleaning import clean, future_rows
from rtjax.data.observations import Counts, Observations
from rtjax.errors import InputError, Notice
from rtjax.models.renewal.dynamics import SignalDay
from rtjax.models.renewal.truncation import Unreported


class Rows(NamedTuple):
    """Arrays over the model's days."""

    inputs: SignalDay
    value: np.ndarray
    seen: np.ndarray
    shown: np.ndarray
    """The days on which a predicted count means the same as a row of the file."""
    notices: tuple[Notice, ...]


def lay_out(observations: Observations, role: str, days: np.ndarray, unreported: Unreported, cleaning: bool) -> Rows:
    calendar, length = observations.calendar, len(days)
    exposure = np.ones(length)
    if role == "positive":
        counts, tested = _survey(observations)
        exposure[counts.day - days[0]] = tested / counts.span
        notices: tuple[Notice, ...] = ()
    else:
        counts, notices = _counts(observations, role, len(unreported.odds), cleaning)
    if not counts.value.any():
        raise InputError(f"{observations.source} has no {role} above zero that can be used, so it says nothing of Rt.")

    ahead_day, ahead_span = future_rows(counts, calendar, int(days[-1] - counts.day[-1]))
    span, shown = np.ones(length), np.full(length, role != "positive" and np.median(counts.span) < 2)
    for day, covered in zip([*counts.day, *ahead_day], [*counts.span, *ahead_span], strict=True):
        end = day - days[0] + 1
        span[end - covered : end] = np.arange(1, covered + 1)
        shown[end - covered : end] = False
        shown[end - 1] = role != "positive" or day <= counts.day[-1]
    if len(ahead_day):
        shown[ahead_day[-1] - days[0] + 1 :] = False  # these days belong to a row that ends after the horizon

    value, seen = np.zeros(length), np.zeros(length, bool)
    value[counts.day - days[0]], seen[counts.day - days[0]] = counts.value, True
    odds, odds_sd = np.zeros(length), np.zeros(length)
    recent = observations.last_day - days[0] - np.arange(len(unreported.odds))
    odds[recent[recent >= 0]], odds_sd[recent[recent >= 0]] = unreported.odds[recent >= 0], unreported.sd[recent >= 0]
    inputs = SignalDay((span > 1).astype(float), span, exposure, np.zeros(length), odds, odds_sd)
    return Rows(inputs, value, seen, shown, notices)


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


def _counts(
    observations: Observations, role: str, incomplete: int, cleaning: bool
) -> tuple[Counts, tuple[Notice, ...]]:
    """The rows to fit. The last ``incomplete`` days are low for a known reason, and must not be cleaned for it."""
    counts, calendar = observations.counts(role), observations.calendar
    notices: tuple[Notice, ...] = ()
    settled = counts.day <= observations.last_day - incomplete
    if cleaning and settled.any():
        cleaned, found = clean(Counts(*(column[settled] for column in counts)), calendar, role)
        counts = Counts(*(np.concatenate([a, b[~settled]]) for a, b in zip(cleaned, counts, strict=True)))
        notices = tuple(found)
    if np.any(counts.value < 0):
        fix = "Correct the file there." if cleaning else "Correct the file there, or set clean=true."
        dates = calendar.labels(counts.day[counts.value < 0])
        raise InputError(f"{observations.source} has negative {role} on {dates}. {fix}")
    return counts, notices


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
    counts = Counts(rows["day"].to_numpy(int), rows["positive_span"].to_numpy(int), rows["positive"].to_numpy(float))
    return counts, rows["tested"].to_numpy(float)
