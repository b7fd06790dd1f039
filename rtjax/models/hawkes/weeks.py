"""Cases by day and group, cut into the weeks that are fitted, and the seeds that come before those."""

from typing import NamedTuple

import numpy as np

from rtjax.data.meaning import bands
from rtjax.data.observations import Observations
from rtjax.errors import InputError, Notice
from rtjax.models.hawkes.dynamics import WEEK
from rtjax.models.hawkes.settings import HawkesSettings

_FEWEST_DAYS = 4
FEWEST_WEEKS = 2


class Weeks(NamedTuple):
    first_day: int
    cases: np.ndarray
    """(week, group), NaN where the week is not used."""
    exposure: np.ndarray
    """(week, group): the share of the week's days that ``cases`` covers."""
    seeds: np.ndarray
    """(day, group): infections in whole weeks up to ``first_day``."""
    seeding: int
    """How many of the first weeks have cases that the seeds were taken from."""
    notices: tuple[Notice, ...]


def lay_out(settings: HawkesSettings, observations: Observations, members: dict[str, tuple]) -> Weeks:
    """``members`` has the data's groups within each modelled one."""
    calendar, groups = observations.calendar, list(members)
    daily = np.column_stack([sum(_by_day(observations, part) for part in parts) for parts in members.values()])
    first = _first_day(settings, observations)
    lead = first - observations.first_day
    by_week = np.pad(daily[lead:], [(0, -(len(daily) - lead) % WEEK), (0, 0)], constant_values=np.nan)
    by_week = by_week.reshape(-1, WEEK, len(groups))
    days_seen, cases = np.isfinite(by_week).sum(axis=1), np.round(np.nansum(by_week, axis=1), 6)
    used = (days_seen >= _FEWEST_DAYS) & (cases >= 0)
    for group, weeks in zip(groups, used.sum(axis=0), strict=True):
        if weeks < FEWEST_WEEKS:
            raise InputError(
                f"{observations.source} has {weeks} whole weeks of cases for the group {group!r} from "
                f"{calendar.label(first)}, where the fit begins; it needs {FEWEST_WEEKS}. Earlier days only seed the "
                "process. Give more data, or set fit_from to an earlier day."
            )

    def where(which: np.ndarray) -> str:
        ends = first + WEEK * np.flatnonzero(which.any(axis=1)) + WEEK - 1
        return f"{', '.join(np.array(groups)[which.any(axis=0)])} in the weeks ending {calendar.labels(ends)}"

    seeds, notices = _seeds(settings, observations, daily, lead, groups)
    if not used.all():
        message = f"Not fitted, as they are negative or cover under {_FEWEST_DAYS} days: the cases of {where(~used)}."
        notices.append(Notice("weeks-missing", message))
    if (short := used & (days_seen < WEEK)).any():
        message = (
            f"Days are missing for {where(short)}, so those weeks were scaled up to seven days. If the days had no "
            "cases, use --set data.gaps=zeros; if their cases are in the next row, data.gaps=sums."
        )
        notices.append(Notice("weeks-incomplete", message))
    if split := _split_rows(observations, first, members):
        message = f"Rows that reach into two weeks were spread evenly over their days: {calendar.labels(split)}."
        notices.append(Notice("spread-evenly", message))
    exposure, seeding = np.where(used, days_seen / WEEK, 1.0), _seeding_weeks(settings, daily, lead)
    return Weeks(first, np.where(used, cases, np.nan), exposure, seeds, seeding, tuple(notices))


def seed_days(settings: HawkesSettings) -> int:
    """The paper's 21 days, or as many whole weeks as hold 98% of a longer generation time or delay."""
    longest = max(np.searchsorted(np.cumsum(d.pmf()), 0.98) for d in (settings.generation_time, settings.delay))
    return WEEK * max(3, -(-int(longest) // WEEK))


def _usual_delay(settings: HawkesSettings) -> int:
    """The likeliest delay, as in the paper, unless it is so skewed that the mode lies below its first third."""
    pmf = settings.delay.pmf()
    return int(max(np.argmax(pmf), np.searchsorted(np.cumsum(pmf), 1 / 3)))


def _by_day(observations: Observations, group: str | None) -> np.ndarray:
    daily = np.full(observations.last_day - observations.first_day + 1, np.nan)
    for day, span, value in zip(*observations.counts("cases", group), strict=True):
        daily[day - span + 1 - observations.first_day : day + 1 - observations.first_day] = value / span
    return daily


def _split_rows(observations: Observations, first: int, members: dict[str, tuple]) -> list[int]:
    rows = [observations.counts("cases", part) for parts in members.values() for part in parts]
    return [day for r in rows for day in r.day[(r.day >= first) & ((r.day - first) % WEEK < r.span - 1)]]


def _first_day(settings: HawkesSettings, observations: Observations) -> int:
    """By default, after the days that the seeds need, and such that the last week ends with the data."""
    calendar, start, end = observations.calendar, observations.first_day, observations.last_day
    if settings.fit_from is not None:
        first = calendar.day(settings.fit_from)
        if not start <= first <= end:
            raise InputError(
                f"Setting fit_from is {calendar.label(first)}, but the data run from {calendar.label(start)} to "
                f"{calendar.label(end)}. Give a day among those, or set fit_from=none."
            )
        return first
    if settings.seeds is not None:
        return start
    lead = max(seed_days(settings) - _usual_delay(settings), 0)
    weeks = max((end + 1 - start - lead) // WEEK, FEWEST_WEEKS)
    return max(end + 1 - WEEK * weeks, start)


def _seeds(
    settings: HawkesSettings, observations: Observations, daily: np.ndarray, lead: int, groups: list[str]
) -> tuple[np.ndarray, list[Notice]]:
    """The paper's H0: a day's infections are the cases of one usual delay later, over the reporting rate."""
    if settings.seeds is not None:
        message = f"The fit begins with the given seeds, and assumes a reporting_rate of {settings.reporting_rate:g}."
        return np.repeat(_given_seeds(settings, groups), WEEK, axis=0) / WEEK, [Notice("seeded", message, "note")]
    wanted = np.arange(lead - seed_days(settings), lead) + _usual_delay(settings)
    seeds = np.zeros((len(wanted), len(groups)))
    for index, cases in enumerate(daily.T):
        seen = np.flatnonzero(np.isfinite(cases))
        ends = {"left": cases[seen[:WEEK]].mean(), "right": cases[seen[-WEEK:]].mean()}
        seeds[:, index] = np.maximum(np.interp(wanted, seen, cases[seen], **ends), 0.0) / settings.reporting_rate
    calendar, first = observations.calendar, observations.first_day
    if not seeds[-2 * WEEK :].any():
        raise InputError(
            f"{observations.source} has no cases around {calendar.label(first + lead)} from which the epidemic could "
            "grow, and the model has no imported infections. Set fit_from to a later day, or give seeds."
        )
    message = (
        f"The fit begins on {calendar.label(first + lead)}. The {len(wanted)} days before it are seeded from the "
        f"cases, at a reporting_rate of {settings.reporting_rate:g}."
    )
    if wanted[0] >= 0:
        return seeds, [Notice("seeded", message, "note")]
    guess = f" That needs {-wanted[0]} more days of data, which were taken to be like the first week's."
    return seeds, [Notice("seeds-extended", message + guess + " Rt in the first three weeks depends on that.")]


def _seeding_weeks(settings: HawkesSettings, daily: np.ndarray, lead: int) -> int:
    """Up to the last day that ``_seeds`` reads: it interpolates over gaps, and extends the first week backwards."""
    if settings.seeds is not None:
        return 0
    end, last = lead + _usual_delay(settings) - 1, 0
    for seen in (np.flatnonzero(np.isfinite(cases)) for cases in daily.T):
        extended = end + 1 - seed_days(settings) < seen[0]
        last = max(last, seen[min(max(np.searchsorted(seen, end), extended * (WEEK - 1)), len(seen) - 1)])
    return int((last - lead) // WEEK + 1)


def _given_seeds(settings: HawkesSettings, groups: list[str]) -> np.ndarray:
    assert settings.seeds is not None
    labels, weekly = list(settings.seeds), np.array(list(settings.seeds.values()))
    bands.require_distinct(labels, "Setting seeds", "Remove one.")
    if settings.variant == "unstructured":
        inside = np.ones((1, len(labels)))
    else:
        inside = bands.membership(labels, groups, "Setting seeds", "the fit")
    if not inside.any(axis=0).all():
        raise InputError(f"Setting seeds has the unknown group {labels[inside.sum(axis=0).argmin()]!r}. Remove it.")
    if not weekly.any():
        raise InputError("Setting seeds is all zero, so nobody could be infected. Give the infections of each week.")
    return (inside @ weekly).T
