"""Adding up the rows that share a date, as ``--sum`` asks, without counting anyone twice."""

import numpy as np
import pandas as pd

from rtjax.data.files import names
from rtjax.data.files.tables import Table
from rtjax.data.meaning.suppressed import Bounds
from rtjax.data.observations import Calendar
from rtjax.data.options import ReadOptions
from rtjax.errors import Notice

_MOST_LABELS = 5000


def summed(
    table: Table,
    keys: pd.DataFrame,
    values: dict[str, Bounds],
    taken: set[str],
    calendar: Calendar,
    options: ReadOptions,
) -> tuple[np.ndarray, dict[str, Bounds], list[Notice]]:
    """The first row of each key, and each role's sums. ``keys`` are in order; ``taken`` are the columns with a role."""
    first = ~keys.duplicated().to_numpy()
    key, day = np.cumsum(first) - 1, keys["day"].to_numpy()[first]
    size = np.nan_to_num(next(iter(values.values())).least)
    kept, strata, notices = np.ones(len(table), bool), [], []
    for column in (column for column in table.columns[:60] if column not in taken):
        codes, labels = table.distinct(column)
        if not 1 < len(labels) <= _MOST_LABELS or np.array_equal(codes, codes[first][key]):
            continue
        strata += [column] if table.kind(column) != "number" else []
        if (total := _total_among(codes, labels, key, size * kept)) is not None:
            is_total = kept & (codes == total)
            kept &= is_total | (np.bincount(key, is_total) == 0)[key]
            message = f"{labels[total]!r} in column {column!r} is the total of the others, and was used in their place."
            notices.append(Notice("total-rows", message))

    sums, unknown = {}, np.zeros(len(day), bool)
    for role, (least, most) in values.items():
        given, blank = (np.bincount(key, kept & (np.isnan(most) == wanted)) for wanted in (False, True))
        low, high = (np.bincount(key, np.where(kept & ~np.isnan(end), end, 0)) for end in (least, most))
        partial = np.isinf(high) | ((given > 0) & (blank > 0) & (options.gaps != "zeros"))
        unknown |= partial
        high = np.where(partial, np.inf, np.where(given > 0, high, np.nan))
        sums[role] = Bounds(np.where(np.isfinite(high), low, np.nan), high)

    rows = np.bincount(key, kept)
    if rows.max() > 1:
        over = f", over {', '.join(strata)}" if strata else ""
        notices.append(Notice("rows-summed", f"Up to {rows.max():.0f} rows of each date were added up{over}.", "note"))
    # A file without zeros leaves out its empty strata. In any other, an absent row is an absent report.
    lists_all = np.any(size[kept] == 0) or np.mean(rows == rows.max()) > 0.8 or options.cumulative
    short = (rows < np.maximum.accumulate(rows)) & bool(lists_all and options.gaps != "zeros" and keys.shape[1] == 1)
    for days, problem in (
        (day[unknown], "Some rows of {} have no count, so the sums of these dates are treated as unknown."),
        (day[short], "There are fewer rows for {} than for earlier dates, so these sums may be too low."),
    ):
        if len(days):
            fix = " If what is absent is zero, use --set data.gaps=zeros."
            notices.append(Notice("strata-missing", problem.format(calendar.labels(days)) + fix))
    return np.flatnonzero(first), sums, notices


def _total_among(codes: np.ndarray, labels: list[object], key: np.ndarray, size: np.ndarray) -> int | None:
    """The label that is called a total, or that is the sum of the others date after date, as a nation is."""
    named = [code for code, label in enumerate(labels) if isinstance(label, str) and names.is_total(label)]
    if named or len(labels) < 3:
        return named[0] if named else None
    largest = int(np.argmax(np.bincount(codes, size)))
    own, everything = np.bincount(key, size * (codes == largest)), np.bincount(key, size)
    counted = everything > 0
    matches = np.abs(2 * own - everything)[counted] <= 0.01 * everything[counted]
    return largest if len(matches) >= 4 and matches.mean() > 0.9 else None
