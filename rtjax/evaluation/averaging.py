"""Several fits of the same data as one, whose draws come from each in proportion to its weight."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtjax.contracts.posterior import Posterior, Scored
from rtjax.data.role_table import VALUE_ROLES
from rtjax.errors import InputError, Notice
from rtjax.results.evidence import scored_days
from rtjax.results.record import AVERAGE, Record
from rtjax.workflow.result import Fit, load, record_of

_AVERAGED = ("rt", "growth_rate", *VALUE_ROLES)  # other variables mean different things in different models
_DRAWS = 8000


def named_fits(given: tuple[object, ...]) -> dict[str, Fit]:
    """A folder is named as it was typed, and a fit after its model. All must be reliable."""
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
        for notice in fit.notices:
            if notice.level == "unreliable":
                raise InputError(f"{name} cannot be compared, because it is unreliable. {notice.message}")
        named[f"{name} ({len(named) + 1})" if name in named else name] = fit
    return named


def warnings_of(fits: Mapping[str, Fit]) -> list[Notice]:
    return [
        Notice(notice.code, f"{name}: {notice.message}")
        for name, fit in fits.items()
        for notice in fit.notices
        if notice.level == "warning"
    ]


class Frame(NamedTuple):
    """Fits of the same rows, whose models may count time in different steps and name the data differently."""

    records: Sequence[Record]

    @property
    def base(self) -> Record:
        """The one with the shortest steps."""
        return max(self.records, key=lambda record: np.ptp(scored_days(record)) if record.posterior.scored else -1)

    def days_in(self, record: Record, days: np.ndarray) -> np.ndarray:
        """The last steps of ``record`` that end no later than these of the base."""
        base = self.base
        if record.calendar == base.calendar:
            return days
        if base.calendar.dated:
            return np.array([record.calendar.day(base.calendar.text(day)) for day in days], int)
        ours, theirs = scored_days(base), scored_days(record)
        return np.floor(theirs[0] + (days - ours[0] + 0.5) * np.ptp(theirs) / max(np.ptp(ours), 1)).astype(int)

    def name_in(self, record: Record, name: str) -> str:
        ours, theirs = list(self.base.posterior.scored), list(record.posterior.scored)
        return theirs[0] if ours == [name] and len(theirs) == 1 else name

    def draws(self, posteriors: Sequence[Posterior], days: np.ndarray, name: str) -> list[np.ndarray] | None:
        """From a posterior for each record, (draw, day, ...) with NaN where it has none; if all have the variable."""
        found = []
        for record, posterior in zip(self.records, posteriors, strict=True):
            if (series := posterior.series.get(self.name_in(record, name))) is None:
                return None
            wanted = self.days_in(record, days)
            own = np.concatenate(series)[:, np.searchsorted(posterior.days, wanted).clip(max=len(posterior.days) - 1)]
            found.append(own.astype(float))
            found[-1][:, ~np.isin(wanted, posterior.days) | (wanted == self.days_in(record, days - 1))] = np.nan
        return found if len({own.shape[1:] for own in found}) == 1 else None


def average(fits: Mapping[str, Fit], weights: np.ndarray, notices: Sequence[Notice]) -> Fit:
    """It has Rt, the growth rate and the counts, on the dates that all fits with any weight have."""
    counts = np.diff(np.round(np.cumsum([0, *weights]) * _DRAWS)).astype(int)
    records = [record_of(fit) for fit, count in zip(fits.values(), counts, strict=True) if count]
    frame, posteriors, counts, runs = Frame(records), [own.posterior for own in records], counts[counts > 0], counts > 0
    base, order = frame.base, np.random.default_rng(0).permutation(_DRAWS)  # so that any part of the draws is a sample
    days = base.posterior.days
    days = days[np.all([np.isin(frame.days_in(own, days), own.posterior.days) for own in records], axis=0)]

    def mixed(parts: Sequence[np.ndarray]) -> np.ndarray:
        taken = [own[np.arange(count) * len(own) // count] for own, count in zip(parts, counts, strict=True)]
        return np.concatenate(taken)[order][None]

    series, scored, one_step = {}, {}, len({own.calendar for own in records}) == 1
    for name in dict.fromkeys((*_AVERAGED, *base.posterior.scored)):
        if (one_step or name != "growth_rate") and (parts := frame.draws(posteriors, days, name)):  # that is for a step
            draws = mixed(parts)
            series[name] = np.where(np.isnan(draws).any(axis=1), np.nan, draws)
    if not series:
        raise InputError("These models report no variable in the same form, so there is nothing to average.")
    for name, rows in base.posterior.scored.items():
        each = [own.posterior.scored.get(frame.name_in(own, name)) for own in records]
        if all(own is not None and own.log_density.shape[2:] == rows.log_density.shape[2:] for own in each):
            scored[name] = Scored(*rows[:2], mixed([np.concatenate(own.log_density) for own in each if own]))
    partial = [frame.days_in(own, days) >= own.posterior.partial_from for own in records if own.posterior.partial_from]
    shares = dict(zip(fits, map(float, weights), strict=True))
    message = "This is an average of " + ", ".join(f"{name} ({share:.0%})" for name, share in shares.items()) + "."
    posterior = Posterior(
        days,
        series,
        groups=base.posterior.groups,
        tables={
            name: table for name, table in base.posterior.tables.items() if name in ("fitted_data", "group_members")
        },
        sample_stats={"run": np.repeat(np.flatnonzero(runs), counts)[order][None]},
        evidence="it is an average of models",
        notices=(Notice("model-average", message, "note"), *notices),
        partial_from=int(days[np.any(partial, axis=0)][0]) if np.any(partial) else None,
        scored=scored,
        forecast={"forecaster": AVERAGE},
    )
    settings = {key: value for key, value in base.settings.items() if key != "priors"}
    settings |= {"model": {"name": AVERAGE, "weights": shares}, "engine": None}
    return Fit(replace(base, posterior=posterior, settings=settings, timings={"fit": 0.0, "fit_cpu": 0.0}))
