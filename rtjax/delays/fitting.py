"""``rtjax.delay``."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from rtjax.core.settings import build
from rtjax.data import wording
from rtjax.data.files.sources import DataSource, in_memory, read_table
from rtjax.data.options import ReadOptions
from rtjax.delays.pairs import read_pairs
from rtjax.delays.posterior import Grid, PairCounts, fit_family, quantiles
from rtjax.delays.result import Delay
from rtjax.epidemiology.durations import FAMILIES
from rtjax.errors import InputError, Notice, suggest

_INTERVAL = [0.05, 0.95]
_WIDEST = 2.0  # the ratio of the ends of the mean's interval beyond which it says little
_KOLMOGOROV = 1.63  # the 1% point of that test, times the root of the number of pairs
_MISFIT = 0.05


def delay(
    data: DataSource, from_: str, to: str, *, end: object = None, family: str | None = None, **reading: object
) -> Delay:
    """Fit the time from one date of each row to another, such as from onset to report.

    Dates are known only to the day, and long delays of recent cases are not in the data yet. The fit allows for both.

    Args:
        data: A file or a DataFrame with a row for each case, or for each pair of cases.
        from_: The column of the earlier date.
        to: The column of the later date.
        end: The date up to which the data are complete. The default is the latest in the column ``to``.
        family: ``"gamma"``, ``"lognormal"`` or ``"weibull"``. The default is the one that the data favour.
        **reading: How to read the data, as for ``rtjax.fit``: ``where``, ``start``, ``date_order`` and so on.

    Raises:
        InputError: The data or the settings are wrong.
    """
    if family not in (None, *FAMILIES):
        raise InputError(f"There is no family {family!r}. {suggest(str(family), FAMILIES)}")
    with wording.python_errors(python := in_memory(data)):
        options = replace(build(ReadOptions, {**reading, "end": end}), line_list=True)
        table = read_table(data, options)
        pairs = read_pairs(table, from_, to, options)
    if np.ptp(pairs.delay) == 0:
        days = pairs.delay[0]
        raise InputError(f"Every delay in {table.name} is {days} days, so there is nothing to fit. Use fixed:{days}.")

    tally = PairCounts.of(pairs.delay, pairs.longest, pairs.cases)
    grids = {name: fit_family(tally, name) for name in ([family] if family else FAMILIES)}
    probability = special.softmax([grid.log_evidence for grid in grids.values()])
    rows = [
        {"family": name, "mean": grid.mean, "sd": grid.sd, "log_likelihood": grid.log_likelihood, "probability": share}
        for (name, grid), share in zip(grids.items(), probability, strict=True)
    ]
    families = pd.DataFrame(rows).sort_values("probability", ascending=False, ignore_index=True)
    expected = {name: tally.expected(name, grids[name].mean, grids[name].sd) for name in families["family"]}
    seen = np.bincount(pairs.delay, pairs.cases, tally.longest.max() + 1).astype(np.int64)
    between = f"from {table.column(from_)!r} to {table.column(to)!r}"
    fitted = Delay(
        f"{between} in {table.name}, up to {pairs.calendar.label(pairs.end)}",
        families,
        *_intervals(list(grids.values()), probability),
        pd.DataFrame({"day": np.arange(len(seen)), "seen": seen} | expected),
    )
    notices = (*pairs.notices, *_cautions(fitted))
    return replace(fitted, notices=wording.reworded(notices) if python else notices)


def _intervals(grids: list[Grid], probability: np.ndarray) -> tuple[tuple[float, float], tuple[float, float]]:
    """Of the mean and the sd, over all families: the data seldom settle the family, and with it the unseen tail."""
    weights = np.concatenate([share * grid.weights for grid, share in zip(grids, probability, strict=True)])
    mean = quantiles(np.concatenate([grid.means for grid in grids]), weights, _INTERVAL)
    sd = quantiles(np.concatenate([grid.sds for grid in grids]), weights, _INTERVAL)
    return (float(mean[0]), float(mean[1])), (float(sd[0]), float(sd[1]))


def _cautions(fitted: Delay) -> Iterator[Notice]:
    low, high = fitted.mean_interval
    if high > _WIDEST * low:
        message = (
            f"The mean could be anything from {low:.3g} to {high:.3g} days: there are too few pairs, or too few have "
            "had the time to show a long delay. Wait for more data, or take the delay from the literature."
        )
        yield Notice("delay-unsettled", message, "unreliable" if high > _WIDEST**2 * low else "warning")
    gap = np.abs(np.cumsum(fitted.counts["seen"] - fitted.counts[fitted.family])).max() / fitted.pairs
    if gap > max(_MISFIT, _KOLMOGOROV / np.sqrt(fitted.pairs)):
        message = (
            f"The fit is poor: the share of delays up to some day is {gap:.0%} off, so the intervals are too narrow. "
            "Dates may have been filled in by a rule, or the delay may differ by place or time: try --where or --start."
        )
        yield Notice("delay-misfit", message)
