"""Draws summarised as tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import QUANTILES, STATISTICS, Posterior
from rtjax.data.observations import Calendar
from rtjax.data.role_table import VALUE_ROLES

ALL = "all"
COLUMNS = ("date", "variable", "group", "kind", *STATISTICS)

_FIRST = ("rt", "infections", "relative_infections", "growth_rate", *VALUE_ROLES)
_LEVELS = np.array(list(QUANTILES.values()))


def statistics(draws: np.ndarray) -> np.ndarray:
    """(chain, draw, ...) to (..., STATISTICS). Quantiles are NumPy's, from one sort, which is several times faster."""
    ordered = np.array(np.moveaxis(draws.reshape(-1, *draws.shape[2:]), 0, -1), dtype=float, order="C")
    ordered.sort()
    count = ordered.shape[-1]
    place = _LEVELS * (count - 1)
    below, above = ordered[..., np.floor(place).astype(int)], ordered[..., np.ceil(place).astype(int)]
    moments = np.stack([ordered.mean(axis=-1), ordered.std(axis=-1, ddof=min(1, count - 1))], axis=-1)
    return np.concatenate([moments, below + (above - below) * (place % 1)], axis=-1)


def variables_of(posterior: Posterior) -> list[str]:
    """The variables by day: the standard ones, then the model's own."""
    names = dict.fromkeys((*posterior.series, *posterior.exact))
    return [name for name in _FIRST if name in names] + [name for name in names if name not in _FIRST]


def group_labels(posterior: Posterior, size: int, name: str = "") -> tuple[str, ...]:
    """The labels of an axis over groups, which may leave out ``all``. Any other axis is numbered."""
    for labels in (posterior.groups, tuple(group for group in posterior.groups if group != ALL)):
        if len(labels) == size and name not in posterior.numbered:
            return labels
    return tuple(str(index) for index in range(size))


def by_group(posterior: Posterior, values: np.ndarray, axis: int) -> dict[str, np.ndarray]:
    """Split along the axes from ``axis`` on. Values without such an axis are of the whole population."""
    if values.ndim == axis:
        return {ALL: values}
    flat = values.reshape(*values.shape[:axis], -1)
    return {label: flat[..., index] for index, label in enumerate(group_labels(posterior, flat.shape[-1]))}


def estimates_table(posterior: Posterior, calendar: Calendar, last_day: int) -> pd.DataFrame:
    """The table of ``estimates.csv``. Days after ``last_day`` are forecasts."""
    days = np.asarray(posterior.days)
    partial = days >= (np.inf if posterior.partial_from is None else posterior.partial_from)
    kinds = np.where(days > last_day, "forecast", np.where(partial, "partial", "estimate"))
    names, groups, tables = zip(*_summaries(posterior), strict=True)
    values = np.concatenate(tables)
    labels = {
        "date": np.tile(calendar.dates(days), len(names)),
        "variable": np.repeat(names, len(days)),
        "group": np.repeat(groups, len(days)),
        "kind": np.tile(kinds, len(names)),
    }
    table = pd.DataFrame(labels | dict(zip(STATISTICS, values.T, strict=True)))
    return table[table["median"].notna()].reset_index(drop=True)


def scalar_parameters(posterior: Posterior) -> dict[str, np.ndarray]:
    """Each element of each parameter, under a name like ``weekday[2]``: (chain, draw)."""
    scalars = {}
    for name, draws in posterior.parameters.items():
        labels = [group_labels(posterior, size, name) for size in draws.shape[2:]]
        for index in np.ndindex(draws.shape[2:]):
            suffix = ", ".join(axis[i] for axis, i in zip(labels, index, strict=True))
            scalars[f"{name}[{suffix}]" if index else name] = draws[:, :, *index]
    return scalars


def parameters_table(posterior: Posterior) -> pd.DataFrame:
    """A row of statistics for each element of each parameter."""
    rows = [(name, *statistics(draws)) for name, draws in scalar_parameters(posterior).items()]
    return pd.DataFrame(rows, columns=["parameter", *STATISTICS])


def matrix_table(posterior: Posterior, name: str) -> pd.DataFrame:
    """A row of statistics for each pair of groups."""
    values = statistics(posterior.matrices[name])
    pairs = pd.MultiIndex.from_product([group_labels(posterior, n) for n in values.shape[:2]], names=["from", "to"])
    return pd.DataFrame(values.reshape(len(pairs), -1), index=pairs, columns=list(STATISTICS)).reset_index()


def _summaries(posterior: Posterior) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each variable and group, with its (day, STATISTICS)."""
    for name in variables_of(posterior):
        if name in posterior.exact:
            yield name, ALL, np.asarray(posterior.exact[name], dtype=float)
        if name in posterior.series:
            groups = by_group(posterior, posterior.series[name], axis=3)
            for group in sorted(groups, key=lambda label: label != ALL):
                if group != ALL or name not in posterior.exact:
                    yield name, group, statistics(groups[group])
