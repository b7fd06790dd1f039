"""Compare fits of the same data by their evidence, and average them by their probabilities."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.data.role_table import VALUE_ROLES
from rtjax.errors import InputError, Notice
from rtjax.results.estimates import estimates_table
from rtjax.results.evidence import bayes_factors
from rtjax.results.text import printable
from rtjax.workflow.result import Fit, load

_AVERAGED = ("rt", "growth_rate", *VALUE_ROLES)  # other variables mean different things in different models
_DRAWS = 8000


@dataclass(frozen=True, eq=False)
class Comparison:
    """Made by ``rtjax.compare``."""

    table: pd.DataFrame
    """``run, model, log_evidence, se, log_bayes_factor, probability``. Factors are against the highest evidence."""
    notices: tuple[Notice, ...]
    """What calls for care in the comparison, or in one of its fits."""
    _fits: tuple[Fit, ...] = field(repr=False)

    def estimates(self) -> pd.DataFrame:
        """Rt, the growth rate and the counts with their forecast, averaged over the models, as in ``estimates.csv``.

        Each model gives draws in proportion to its probability. Only dates that all of those models have are kept.
        """
        counts = np.diff(np.round(np.cumsum([0, *self.table["probability"]]) * _DRAWS)).astype(int)
        parts = [(fit.posterior, count) for fit, count in zip(self._fits, counts, strict=True) if count]
        observations = self._fits[0].observations
        return estimates_table(_mixture(parts), observations.calendar, observations.last_day)

    def __repr__(self) -> str:
        table = self.table.assign(run=self.table["run"].map(printable))
        lines = [table.to_string(index=False, float_format="{:.3f}".format)]
        return "\n".join(lines + [f"Warning: {printable(notice.message)}" for notice in self.notices])


def compare(*fits: object, prior: Sequence[float] | None = None) -> Comparison:
    """Bayes factors, posterior model probabilities, and estimates averaged over the models.

    Args:
        *fits: Two or more fits or output folders, of the same data; or one list of them; or one dict by name.
        prior: A weight for each fit, in order and on any scale. They are equal by default.

    Raises:
        InputError: The fits are of different data, or one is unreliable or has no evidence.
    """
    named = _named(fits)
    for name, fit in named.items():
        for notice in fit.notices:
            if notice.level == "unreliable":
                raise InputError(f"{name} cannot be compared, because it is unreliable. {notice.message}")
    table = bayes_factors({name: (fit.model_name, fit.evidence) for name, fit in named.items()}, prior)
    notices = [
        Notice(notice.code, f"{name}: {notice.message}")
        for name, fit in named.items()
        for notice in fit.notices
        if notice.level == "warning"
    ]
    return Comparison(table, (*_too_close(table), *notices), tuple(named.values()))


def _named(given: tuple[object, ...]) -> dict[str, Fit]:
    """A folder is named as it was typed, and a fit after its model."""
    items = given[0] if len(given) == 1 and isinstance(given[0], Mapping | list | tuple) else given
    if len(items) < 2:
        raise InputError("A comparison needs at least two fits of the same data.")
    named: dict[str, Fit] = {}
    seen = set()
    for label, item in items.items() if isinstance(items, Mapping) else ((None, item) for item in items):
        if not isinstance(item, Fit | str | os.PathLike):
            raise InputError(f"A {type(item).__name__} cannot be compared. Give fits, or the folders that hold them.")
        fit = item if isinstance(item, Fit) else load(item)
        name = str(label if label is not None else fit.model_name if fit is item else item)
        identity = id(fit) if fit is item else Path(str(item)).expanduser().resolve()
        if identity in seen:
            raise InputError(f"{name} is given twice, which would double its probability. Give each fit once.")
        seen.add(identity)
        named[f"{name} ({len(named) + 1})" if name in named else name] = fit
    return named


def _too_close(table: pd.DataFrame) -> list[Notice]:
    first, second = table.nlargest(2, "log_evidence").itertuples()
    gap, error = first.log_evidence - second.log_evidence, float(np.hypot(first.se, second.se))
    if gap >= 2 * error:
        return []
    message = (
        f"{first.run} and {second.run} differ in log evidence by {gap:.2f}, which is within twice its Monte Carlo "
        f"error of {error:.2f}. Their order may change with the seed."
    )
    return [Notice("evidence-too-close", message)]


def _mixture(parts: list[tuple[Posterior, int]]) -> Posterior:
    posteriors = [posterior for posterior, _ in parts]
    days = np.array(sorted(set.intersection(*(set(posterior.days) for posterior in posteriors))))
    series = {}
    for name in dict.fromkeys((*_AVERAGED, *posteriors[0].scored)):
        if all(name in posterior.series for posterior in posteriors):
            pieces = [_evenly(each.series[name][:, :, np.isin(each.days, days)], count) for each, count in parts]
            if len({piece.shape[1:] for piece in pieces}) == 1:
                draws = np.concatenate(pieces)
                series[name] = np.where(np.isnan(draws).any(axis=0), np.nan, draws)[None]
    if not series:
        raise InputError("These models report no variable in the same form, so there is nothing to average.")
    partial_from = min((each.partial_from for each in posteriors if each.partial_from is not None), default=None)
    return Posterior(days, series, groups=posteriors[0].groups, partial_from=partial_from)


def _evenly(draws: np.ndarray, count: int) -> np.ndarray:
    """``count`` of (chain, draw, ...), which repeat if there are fewer."""
    flat = draws.reshape(-1, *draws.shape[2:])
    return flat[np.arange(count) * len(flat) // count]
