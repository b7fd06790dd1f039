"""How far a series' last rows will still be revised, learned from how rows of their age were in earlier versions.

The constants were chosen on the US COVID-19 hub's versions up to 2025-04-12.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from rtjax.data.observations import Observations
from rtjax.data.role_table import RANGE_ROLES

OLDEST_VERSION = 182
"""In days before the latest."""

_OPEN_DAYS = 42  # an older row is taken as final
_HALF_LIFE = 42.0  # days, of a version's weight
_OTHER_WEEKDAY = 0.25  # a judgement: the weight of a daily row of another weekday
_HALF_TELLING = 10.0  # the count whose revision has half weight
_NONE_WORTH, _COMMON_WORTH, _SPREAD_WORTH = 0.3, 1.0, 2.0  # of the priors, in versions
_FAR, _TAILS = 0.5, 4.0  # a log ratio this far from the usual one counts no more than that


def with_versions(observations: Observations, cells: pd.DataFrame) -> Observations:
    """``cells`` has the ``version``, the ``day`` and some roles' values, as the file has them, up to the version read.

    A role is left out unless its latest cells, or their differences, are the counts that were read.
    """
    if cells["version"].nunique() < 2 or {"group", "report_day"} & set(observations.table):
        return observations
    found = {}
    for role in (role for role in RANGE_ROLES if role in cells and role in observations.roles):
        rows, own = observations.counts(role), cells.dropna(subset=role)
        own = own[own["day"] >= observations.last_day - OLDEST_VERSION - 2 * _OPEN_DAYS]
        stood = own.groupby(["version", "day"])[role].sum().unstack().ffill()
        stood = stood[stood.index >= stood.index.max() - OLDEST_VERSION]
        if len(stood) < 2 or not len(rows.day):
            continue
        recent = pd.Series(rows.value, rows.day).loc[rows.day[-1] - _OPEN_DAYS :]
        shifts = 0, int(np.median(rows.span)) - 1  # a row may be dated by its first day
        forms = (
            form.set_axis(form.columns + shift, axis=1) for form in (stood, stood.diff(axis=1)) for shift in shifts
        )
        for form in forms:
            if np.mean(np.abs(form.iloc[-1].reindex(recent.index) - recent) < 1) > 0.6:
                found[role] = form.loc[:, : rows.day[-1]]
                break
    return learned([replace(observations, versions=found)])[0] if found else observations


def learned(series: Sequence[Observations]) -> list[Observations]:
    """Each with its ``late`` table. A series' revisions are shrunk towards those of all."""
    tables: list[list[pd.DataFrame]] = [[] for _ in series]
    for role in dict.fromkeys(role for own in series for role in own.versions):
        versions = [own.versions.get(role, pd.DataFrame()) for own in series]
        dates, days = (np.unique(np.concatenate([own.axes[axis] for own in versions])).astype(int) for axis in (0, 1))
        stood = np.stack([own.reindex(dates, columns=days).ffill().to_numpy(float) for own in versions], axis=-1)
        factors, variances = _revisions(dates, days, np.where(stood >= 0, stood, np.nan))
        for index, own in enumerate(series):
            if role in own.roles and "report_day" not in own.table:
                rows = (variances[:, index] > 0) & np.isin(days, own.counts(role).day)
                columns = {"log_factor": factors[rows, index], "sd": np.sqrt(variances[rows, index])}
                tables[index].append(pd.DataFrame({"role": role, "day": days[rows]} | columns))
    return [
        replace(own, late=pd.concat(parts, ignore_index=True)) if parts else own
        for own, parts in zip(series, tables, strict=True)
    ]


def _revisions(
    dates: np.ndarray, days: np.ndarray, stood: Float[np.ndarray, "version day series"]
) -> tuple[Float[np.ndarray, "day series"], Float[np.ndarray, "day series"]]:
    """The log of the factor to each row's final count, and its variance.

    The oldest row comes first, since a row of an earlier version is compared with one that is not yet final itself.
    """
    factors, variances = np.zeros((2, *stood.shape[1:]))
    back, step = dates[-1] - dates[:-1], np.median(np.diff(days)) if len(days) > 1 else 1.0
    for row in np.flatnonzero(days > days[-1] - _OPEN_DAYS):
        apart = np.abs(days[None, :row] - (days[row] - back)[:, None])
        if len((matches := np.nonzero(apart < step / 2))[0]):
            (versions, rows), weights = matches, 0.5 ** (back[matches[0]] / _HALF_LIFE)
            weights *= np.where((step < 7) & (back[versions] % 7 > 0), _OTHER_WEEKDAY, 1.0)
            final = stood[-1, rows] * np.exp(factors[rows])
            factors[row], variances[row] = _shrunk(stood[versions, rows], final, weights[:, None])
    return factors, variances


def _shrunk(first: np.ndarray, final: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (version, series): each series' usual log ratio, to which one backlog adds little, and the variance."""
    logs = np.log1p(final) - np.log1p(first)
    weights, logs = np.nan_to_num(weights * final / (final + _HALF_TELLING)) * np.isfinite(logs), np.nan_to_num(logs)
    if not weights.any():
        return np.zeros(logs.shape[1]), np.zeros(logs.shape[1])
    middle = np.quantile(logs, 0.5, weights=weights, method="inverted_cdf")
    common = np.sum(weights * np.clip(logs, middle - _FAR, middle + _FAR)) / (weights.sum() + _NONE_WORTH)
    spread = np.average(np.minimum((logs - common) ** 2, _FAR**2), weights=weights) + 1e-4
    own, variance = np.full(logs.shape[1], common), np.full(logs.shape[1], spread)
    for _ in range(3):
        trust = weights / (1 + 2 * (logs - own) ** 2 / (_TAILS * variance))
        own = common + np.sum(trust * (logs - common), axis=0) / (trust.sum(axis=0) + _COMMON_WORTH)
        squares = np.sum(weights * np.minimum((logs - own) ** 2, 1.0), axis=0)
        variance = (squares + _SPREAD_WORTH * spread) / (weights.sum(axis=0) + _SPREAD_WORTH)
    return own, variance
