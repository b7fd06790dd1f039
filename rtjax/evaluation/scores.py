"""How good a forecast was, once its target is known."""

import numpy as np
import pandas as pd

from rtjax.results.forecasts import LEVELS

FLAT = "flat"
KEYS = ["location", "reference_date", "target", "horizon", "target_end_date"]
MEASURES = ["wis", "wis_log", "crps", "crps_log", "coverage_50", "coverage_90", "coverage_95", "bias", "mape"]

_MEDIAN = len(LEVELS) // 2


def score(observed: np.ndarray, quantiles: np.ndarray, draws: np.ndarray | None = None) -> pd.DataFrame:
    """A row for each target, from ``observed`` (target,), ``quantiles`` (target, LEVELS) and ``draws`` (draw, target).

    The scores of a target that is not observed are NaN, and so is the CRPS without draws.
    """
    columns = {"observed": observed, "median": quantiles[:, _MEDIAN]}
    for suffix, scale in (("", np.asarray), ("_log", _log)):
        columns[f"wis{suffix}"] = weighted_interval_score(scale(observed), scale(quantiles))
        columns[f"crps{suffix}"] = (
            np.full(len(observed), np.nan) if draws is None else _crps(scale(observed), scale(draws))
        )
    for width in (50, 90, 95):
        lower, upper = (quantiles[:, np.argmin(np.abs(LEVELS - 0.5 - side * width / 200))] for side in (-1, 1))
        columns[f"coverage_{width}"] = ((lower <= observed) & (observed <= upper)).astype(float)
    columns["bias"] = _bias(observed, quantiles)
    columns["mape"] = 100 * np.abs(columns["median"] - observed) / np.where(observed > 0, observed, np.nan)
    table = pd.DataFrame(columns)[["observed", "median", *MEASURES]]
    table.loc[np.isnan(observed), MEASURES] = np.nan
    return table


def weighted_interval_score(observed: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Over the median and the 11 intervals of ``LEVELS``, which comes to twice the mean quantile score."""
    import scoringrules

    return 2 * np.mean(scoringrules.quantile_score(observed[:, None], quantiles, LEVELS), axis=1)


def summarise(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean scores by model and ``by``. Skill compares each model with the flat forecast of the same targets."""
    scored = scores[scores["observed"].notna()]
    flat = scored.loc[scored["model"] == FLAT, [*KEYS, "wis", "wis_log"]]
    paired = scored.merge(flat, on=KEYS, how="left", suffixes=("", "_flat"))
    paired["model"] = pd.Categorical(paired["model"], scores["model"].unique())
    for name in ("wis", "wis_log"):
        paired[f"{name}_own"] = paired[name].where(paired[f"{name}_flat"].notna())
    groups = paired.groupby(["model", *by], observed=True)
    table = groups[MEASURES].mean()
    table.insert(0, "n", groups.size())
    for suffix in ("", "_log"):
        own, reference = (groups[f"wis{suffix}_{whose}"].sum() for whose in ("own", "flat"))
        table[f"skill{suffix}"] = 1 - own / reference.where(reference > 0)
    return table.reset_index().astype({"model": str})


def _log(values: np.ndarray) -> np.ndarray:
    """A negative total, which a correction can give, counts as zero."""
    return np.log1p(np.maximum(values, 0))


def _crps(observed: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Twice the mean quantile score of the sorted draws. scoringrules 0.8 needs Numba for that by name."""
    import scoringrules

    levels = (np.arange(len(draws)) + 0.5) / len(draws)
    scores = scoringrules.quantile_score(observed[:, None], np.sort(draws.T, axis=1), levels)
    return 2 * np.mean(scores, axis=1)


def _bias(observed: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """One less twice the level of the nearest quantile beyond the observation: 1 if all are too high, -1 if too low."""
    below = np.where(quantiles <= observed[:, None], LEVELS, 0.0).max(axis=1)
    above = np.where(quantiles >= observed[:, None], LEVELS, 1.0).min(axis=1)
    median = quantiles[:, _MEDIAN]
    return np.where(observed == median, 0.0, 1 - 2 * np.where(observed < median, below, above))
