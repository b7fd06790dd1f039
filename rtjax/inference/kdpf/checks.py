"""How far the filter can be trusted: degeneracy by step, and the Monte Carlo error that its replicates show."""

import numpy as np
import pandas as pd

from rtjax.errors import Notice
from rtjax.inference.kdpf.smoothing import Health
from rtjax.statespace.protocol import Problem

_FEW, TOO_FEW = 50, 8
_LARGE_ERROR = 0.35  # of a posterior sd. Four replicates that have nothing in common give 0.58.
_LARGE_SINGLE_ERROR = 0.45  # one step's error is itself noisy
_LARGEST_SD = 3.0
_FIX = "Raise engine.particles, lower engine.lag, or fit a smaller model, such as one with fewer groups."


def by_step(problem: Problem, health: Health) -> pd.DataFrame:
    """The means over replicates of (replicate, step) values."""
    means = {name: values.mean(axis=0).round(1) for name, values in health._asdict().items()}
    return pd.DataFrame({"day": problem.days[: problem.fitted_steps]} | means)


def monte_carlo_errors(draws: dict[str, np.ndarray], particles: int) -> pd.DataFrame:
    """The error of posterior means, averaged over the steps, from draws of shape (replicate, draw, step, ...).

    There is a row for each ``element`` of a variable's last axis. ``mcse_paper`` counts every particle as independent.
    """
    rows = []
    for name, values in draws.items():
        replicates = len(values)
        values = values.reshape(*values.shape[:2], -1, values.shape[-1] if values.ndim > 3 else 1).astype(float)
        sd = values.std(axis=(0, 1)).mean(axis=0)
        between = values.mean(axis=1).var(axis=0, ddof=1) if replicates > 1 else np.full(values.shape[2:], np.nan)
        errors = zip(sd, np.sqrt(between / replicates).mean(axis=0), sd / np.sqrt(particles * replicates), strict=True)
        rows += [(name, element, *own) for element, own in enumerate(errors)]
    return pd.DataFrame(rows, columns=["variable", "element", "sd", "mcse", "mcse_paper"])


def degeneracy(problem: Problem, health: Health) -> tuple[Notice, ...]:
    worth = health.effective_ancestors.sum(axis=0)
    if worth.min() >= _FEW:
        return ()
    days = problem.calendar.labels(problem.days[: len(worth)][worth < _FEW])
    message = (
        f"The filter degenerates: the estimates of the steps that end on {days} rest on under {_FEW} distinct "
        f"paths, and at worst on {worth.min():.0f}. {_FIX}"
    )
    return (Notice("few-paths", message, "unreliable" if worth.min() < TOO_FEW else "warning"),)


def disagreement(errors: pd.DataFrame, latest: pd.DataFrame, log_likelihoods: np.ndarray) -> tuple[Notice, ...]:
    """From the errors over all steps and of the last alone, which an average would hide and users read first."""

    def noisy(table: pd.DataFrame, share: float) -> list[str]:
        names = table["variable"][table["mcse"] > share * table["sd"] + 1e-9]
        return [name for name in dict.fromkeys(names) if not name.startswith("_")]

    topics = noisy(errors, _LARGE_ERROR)
    topics += [f"the latest {name}" for name in noisy(latest, _LARGE_SINGLE_ERROR) if name not in topics]
    if len(log_likelihoods) > 1 and (sd := log_likelihoods.std(ddof=1)) > _LARGEST_SD:
        topics.append(f"the log likelihood (sd {sd:.1f})")
    message = f"The replicates disagree about {', '.join(topics)}, so another seed will give other values. {_FIX}"
    return (Notice("filters-disagree", message),) if topics else ()
