"""Bayes factors and posterior model probabilities (Spannaus et al. 2021, equations 2.6 and 2.7)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from rtjax.contracts.posterior import Evidence
from rtjax.errors import InputError


def bayes_factors(runs: Mapping[str, tuple[str, Evidence | str]], prior: Sequence[float] | None = None) -> pd.DataFrame:
    """The table ``run, model, log_evidence, se, log_bayes_factor, probability``, in the order of ``runs``.

    ``runs`` gives each run's model name and evidence. Bayes factors are against the run with the highest evidence.
    ``prior`` has a weight for each run, on any scale; they are equal by default.
    """
    evidences = {}
    for name, (model, evidence) in runs.items():
        if isinstance(evidence, str):
            raise InputError(f"{name} ({model}) cannot be compared, because it has no evidence: {evidence}.")
        evidences[name] = evidence
    first = next(iter(evidences))
    for name, evidence in evidences.items():
        if evidence.data != evidences[first].data:
            raise InputError(
                f"{first} and {name} are fits of different data, so their evidences cannot be compared. Fit both "
                "models to the same columns and dates, with the same setting of clean."
            )
    logs = np.array([evidence.log for evidence in evidences.values()])
    with np.errstate(divide="ignore"):
        probability = special.softmax(logs + np.log(_weights(prior, len(runs))))
    return pd.DataFrame(
        {
            "run": list(runs),
            "model": [model for model, _ in runs.values()],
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
