"""Faults of a file as a whole, each with its cause and the flag that settles it."""

import shlex

import numpy as np
import pandas as pd

from rtjax.data.files import limits, names
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.observations import Calendar, Observations
from rtjax.data.role_table import TABLE
from rtjax.errors import InputError


def require_distinct(table: Table, keys: pd.DataFrame, columns: dict[str, str], calendar: Calendar) -> None:
    """Refuse two rows for one date (and group and report date), naming the columns that tell them apart."""
    repeats = keys.duplicated().to_numpy()
    if not repeats.any():
        return
    second = int(np.argmax(repeats))
    first = int(np.argmax((keys == keys.iloc[second]).all(axis=1).to_numpy()))
    lines = table.cells.index
    problem = (
        f"{table.name} has more than one row for {calendar.label(keys['day'].iloc[second])} "
        f"({table.row_word}s {lines[first]} and {lines[second]})."
    )
    others = [c for c in table.columns[:60] if c not in columns.values() and not key_of(c).startswith("true_")]
    labels = {column: table.text(column) for column in others}
    sizes = {column: len(set(values)) for column, values in labels.items()}
    usable = [c for c in others if 1 < sizes[c] <= len(table) / 2]
    order = {c: (table.kind(c) == "number", sizes[c]) for c in usable}
    chosen: list[str] = []
    while usable and len(chosen) < 3 and (left := keys.duplicated().sum()):
        remaining = {c: keys.assign(label=labels[c]).duplicated().sum() for c in usable}
        texts = [c for c in usable if not order[c][0] and remaining[c] < left]
        best = min(texts or usable, key=lambda c: (remaining[c], order[c]))
        if remaining[best] > 0.9 * left or (order[best][0] and remaining[best]):
            break
        chosen.append(best)
        usable.remove(best)
        keys = keys.assign(**{f"label {len(chosen)}": labels[best]})
    if not chosen:
        raise InputError(
            f"{problem} Remove the repeats, add them up with --sum, or select one series with --where COLUMN=VALUE. "
            "If each row is one case, use --line-list."
        )
    flags = " ".join(f"--where {shlex.quote(f'{column}={labels[column][first]}')}" for column in chosen)
    batch = f", or fit them all with rtjax batch --by {shlex.quote(chosen[0])}" if len(chosen) == 1 else ""
    ages = len(chosen) == 1 and key_of(chosen[0]) in names.PLAIN["group"] | names.OTHER["group"]
    joint = " Groups that infect each other suit --model hawkes." if ages else ""
    raise InputError(
        f"{problem} It holds several series. Add them up with --sum; or select one, for example with {flags}{batch}."
        f"{joint}"
    )


def require_period(name: str, day: np.ndarray, inside: np.ndarray, calendar: Calendar) -> None:
    if not inside.any():
        period = f"{calendar.label(day.min())} to {calendar.label(day.max())}"
        raise InputError(f"{name} runs from {period}, so --start and --end leave no rows.")


def require_step(name: str, day: np.ndarray, step: str | None) -> None:
    """Refuse a ``step`` that the dates contradict."""
    gap = np.diff(np.unique(day))
    if step and len(gap) and np.median(gap) < {"day": 1, "week": 7, "month": 28}[step]:
        raise InputError(
            f"The dates of {name} are less than a {step} apart, so its rows cannot be {step}s. Leave out the option "
            "step: it says what the rows are, and adds nothing up."
        )


def require_plausible_span(table: Table, day: np.ndarray, calendar: Calendar) -> None:
    """Refuse what a mistyped year or a misread date leads to, before anything is laid out by day."""
    days = np.unique(day)
    if len(days) < 2:
        return
    if (step := float(np.median(np.diff(days)))) > limits.MOST_STEP:
        raise InputError(
            f"{table.name} has rows about {step:.0f} days apart, and the limit is {limits.MOST_STEP}. If its dates "
            "were misread, give their order with --set data.date_order=dmy, mdy or ymd."
        )
    require_no_stray(table, day, calendar, days)
    require_length(table.name, days[0], days[-1], calendar)


def require_no_stray(table: Table, day: np.ndarray, calendar: Calendar, others: np.ndarray) -> None:
    """Refuse a row whose day is one of a few that lie far from the rest, and from the file's ``others``."""
    days = np.union1d(day, others)
    gap = np.diff(days)
    for at in np.flatnonzero(gap > max(limits.STRAY_GAP, 10 * np.median(gap))) if len(gap) else ():
        early = at + 1 <= len(days) - at - 1
        strays = days[: at + 1] if early else days[at + 1 :]
        if len(strays) <= limits.MOST_STRAYS and (rows := np.isin(day, strays)).any():
            row = int(np.argmax(rows))
            raise InputError(
                f"{table.place(row)}: {calendar.label(day[row])} is {gap[at]:,} days from the other dates. "
                "Correct it if it is mistyped, or leave it out with --start or --end."
            )


def require_length(name: str, first: int, last: int, calendar: Calendar) -> None:
    if last - first >= limits.MOST_DAYS:
        raise InputError(
            f"{name} runs from {calendar.label(first)} to {calendar.label(last)}, and the limit is "
            f"{limits.MOST_DAYS:,} days. Correct any mistyped year, or choose a period with --start and --end. "
            "For dates such as 24-03-31, use --set data.date_order=ymd."
        )


def require_enough(observations: Observations, narrowed: bool) -> None:
    """Refuse data from which no model could learn anything."""
    table, name = observations.table, observations.source
    rows = table["day"].nunique()
    days = observations.last_day - observations.first_day + 1 if rows else 0
    widen = "Widen --start and --end, or give" if narrowed else "Give"
    if rows < limits.LEAST_ROWS or days < limits.LEAST_DAYS:
        raise InputError(
            f"{name} has too few rows: {rows} with a count, covering {days} days. At least {limits.LEAST_ROWS} rows "
            f"and {limits.LEAST_DAYS} days are needed. {widen} a longer series."
        )
    # Tests without a positive do tell something: that few people are infected.
    signals = [role for role in observations.roles if role not in TABLE or TABLE[role].unit != "samples"]
    signals = signals or list(observations.roles)
    if not (table[list(observations.roles)] > 0).any(axis=None):
        raise InputError(
            f"{name}: the counts of {' and '.join(signals)} are all zero{' in this period' * narrowed}, so they say "
            f"nothing of Rt. {widen} another column with --column {signals[0]}=NAME."
        )
