"""Bayes factors and posterior model probabilities (Spannaus et al. 2021, equations 2.6 and 2.7)."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from rtjax.contracts.posterior import Evidence
from rtjax.errors import InputError
from rtjax.results.record import Record

DIFFERENT_DATA = "Fit the models to the same columns and dates, with the same setting of clean."


class Rival(NamedTuple):
    model: str
    evidence: Evidence | str
    scored: str | None
    """``scored_digest``, if it is known."""


def scored_days(record: Record) -> np.ndarray:
    return np.unique(np.concatenate([np.zeros(0, int), *(own.days for own in record.posterior.scored.values())]))


def scored_digest(record: Record) -> str | None:
    """A hash of the dates, spans and values that were scored, whatever the model's step and its names for them."""
    calendar, table, parts = record.calendar, record.observations.table, []
    for name, (days, values, _) in record.posterior.scored.items():
        ends, spans = calendar.times(days), np.ones(len(days), int)
        if f"{name}_span" in table:
            spans = (
                table[table[name].notna()].groupby("day")[f"{name}_span"].max().reindex(days).fillna(1).to_numpy(int)
            )
        times = np.array([ends, ends - calendar.times(days - spans)])
        if not calendar.dated:  # one model may count the file's weeks, and another their days
            times = np.round(np.array([np.diff(ends, prepend=ends[0]), times[1]]) / times[1].min())
        parts.append(
            hashlib.sha256(times.tobytes() + np.nan_to_num(values, nan=-np.inf).astype(float).tobytes()).digest()
        )
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest() if parts else None


def bayes_factors(runs: Mapping[str, Rival], prior: Sequence[float] | None = None) -> pd.DataFrame:
    """The table ``run, model, log_evidence, se, log_bayes_factor, probability``, in the order of ``runs``.

    Bayes factors are against the run with the highest evidence. ``prior`` has a weight for each run, on any scale; they
    are equal by default.
    """
    evidences = {}
    for name, (model, evidence, _) in runs.items():
        if isinstance(evidence, str):
            raise InputError(f"{name} ({model}) cannot be compared, because it has no evidence: {evidence}.")
        evidences[name] = evidence
    first = next(iter(evidences))
    for name, evidence in evidences.items():
        if evidence.data != evidences[first].data and (runs[name].scored or "") != runs[first].scored:
            raise InputError(
                f"{first} and {name} are fits of different data, so they cannot be compared. {DIFFERENT_DATA}"
            )
    logs = np.array([evidence.log for evidence in evidences.values()])
    with np.errstate(divide="ignore"):
        probability = special.softmax(logs + np.log(_weights(prior, len(runs))))
    return pd.DataFrame(
        {
            "run": list(runs),
            "model": [run.model for run in runs.values()],
            "log_evidence": logs,
            "se": [evidence.se for evidence in evidences.values()],
            "log_bayes_factor": logs - logs.max(),
            "probability": probability,
        }
    )


def _weights(prior: Sequence[float] | None, count: int) -> np.ndarray:
    try:
        weights = np.ones(count) if prior is None else np.asarray(prior, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (count,) or not np.all(np.isfinite(weights) & (weights >= 0)) or not weights.any():
        raise InputError(
            f"The prior weights cannot be {prior!r:.80}. Give {count} numbers, one for each fit in order: "
            "none negative, and not all zero."
        )
    return weights
