"""How waves go on and turn, learned from the earlier weeks of all regions.

For each number of weeks ahead, a regression predicts the change in a region's log count. Its terms are recent growth,
the region's own and the common one, and the recent sum of counts, which stands for the susceptibles that are used up.
Each term is computed from earlier weeks only, so the regression's errors are those of real forecasts.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

LEAST_WEEKS, LEAST_ROWS = 40, 200
"""Of history, and of region-weeks, from which there is enough to learn."""

MOST_WEEKS_AHEAD = 8

_HALF_PRECISE = 20.0  # the weekly count at which a week's growth is half noise
_IMMUNE_WEEKS = 10.0  # over which counts fade from the recent sum
_TREND_MEMORY = 0.4  # the share of the smoothed growth that is kept from one week to the next
_SHRINKAGE = 3.0  # every slope's prior, of no effect, counts as this many weeks of data
_TAILS = 6.0  # of the errors' Student-t distribution
_UNSEEN = 1.1  # errors in a new season are larger than those in the seasons that were fitted
_SETTLING = 3  # first weeks, whose terms are not yet right


class WeeksAhead(NamedTuple):
    """Draws of shape (draw, week ahead, region)."""

    counts: np.ndarray
    expected: np.ndarray
    """The same without the noise of counting."""


def can_learn(counts: np.ndarray) -> bool:
    """From (week, region) totals, in which NaN is missing."""
    known = np.isfinite(counts)
    return known.any(axis=1).sum() >= LEAST_WEEKS and known.sum() >= LEAST_ROWS


def outlook(
    counts: np.ndarray, people: np.ndarray | None, weeks: int, draws: int, rng: np.random.Generator
) -> WeeksAhead:
    """The totals of the next ``weeks``. Every region must have some counts; ``people`` has their populations."""
    level, terms, precision, trend = _terms(counts, people)
    usable = np.isfinite(counts) & (np.cumsum(np.isfinite(counts), axis=0) > _SETTLING)
    centres, variances, errors = [], [], np.full((*counts.shape, weeks), np.nan)
    for ahead in range(1, weeks + 1):
        change = np.full(counts.shape, np.nan)
        change[:-ahead] = np.log1p(counts[ahead:]) - level[:-ahead]
        rows = usable & np.isfinite(change)
        slopes = _robust_slopes(terms[rows], change[rows], precision[rows], _SHRINKAGE * rows.sum(axis=1).max())
        centre, residuals = level + terms @ slopes, (change - terms @ slopes)[rows]
        causes = np.stack([np.ones_like(centre), trend**2, 1 / (np.exp(centre) + 1)], axis=-1)
        parts = causes * _variance_slopes(causes[rows], residuals) + 1e-4
        errors[rows, ahead - 1] = residuals / np.sqrt(parts[rows].sum(axis=-1))
        centres.append(centre[-1])
        variances.append(parts[-1])
    scores, parts = _UNSEEN * _like(errors, draws, rng), np.array(variances)
    logs = (np.array(centres) + scores * np.sqrt(part.sum(axis=-1)) for part in (parts, parts[..., :-1]))
    counted, expected = (np.exp(np.minimum(each, np.array(centres) + 5)) for each in logs)
    return WeeksAhead(np.round(np.maximum(counted - 1, 0)), expected**2 / (expected + 1))


def _faded(values: np.ndarray, memory: float) -> np.ndarray:
    return pd.DataFrame(values).ewm(alpha=1 - memory, adjust=False).mean().to_numpy()


def _terms(counts: np.ndarray, people: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """By (week, region): the smoothed log count, the regression's terms, a row's weight, and the common trend."""
    known = np.isfinite(counts)
    filled = pd.DataFrame(counts).ffill().bfill().to_numpy()
    logs, usual = np.log1p(filled), _faded(filled, 0.5)
    precision = usual / (usual + _HALF_PRECISE) + 1e-6

    def common(values: np.ndarray, present: np.ndarray = known) -> np.ndarray:
        weights = precision * present
        mean = np.sum(weights * values, axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)
        return np.broadcast_to(mean, values.shape)

    growth = common(np.diff(logs, axis=0, prepend=logs[:1]), known & np.roll(known, 1, axis=0))
    # A small region's level follows the common growth, and its own counts only in part.
    level, started = logs.copy(), np.cumsum(known, axis=0) > known
    for week in range(1, len(level)):
        expected = level[week - 1] + growth[week]
        trust = np.where(started[week], (0.3 + 0.6 * precision[week]) * known[week], 1.0)
        level[week] = expected + trust * (logs[week] - expected)
    own_growth = np.diff(level, axis=0, prepend=level[:1]) - growth
    trend, size = _faded(growth, _TREND_MEMORY), np.exp(level)

    relative = size / np.average(size, axis=0, weights=known)  # to the region's own mean
    for_each = relative if people is None else size / people / np.average(size / people, weights=known)
    used_up, used_up_for_each = (np.sqrt(_faded(rate, np.exp(-1 / _IMMUNE_WEEKS))) for rate in (relative, for_each))
    terms = (
        np.ones_like(level),
        logs - level,
        _faded(own_growth, _TREND_MEMORY),
        growth,
        trend,
        used_up,
        used_up_for_each,
        trend * used_up_for_each,
        np.log(relative) - common(np.log(relative)),
    )
    return level, np.stack(terms, axis=-1), precision, trend


def _robust_slopes(terms: np.ndarray, change: np.ndarray, weights: np.ndarray, shrinkage: float) -> np.ndarray:
    """Ridge regression, in which a backlog or a lost week counts for little."""
    spread = np.average((terms - np.average(terms, 0, weights)) ** 2, 0, weights)
    own = weights
    for _ in range(3):
        weighted = terms.T * own / own.mean()
        slopes = np.linalg.solve(weighted @ terms + np.diag(shrinkage * spread + 1e-6), weighted @ change)
        residuals = np.abs(change - terms @ slopes)
        own = weights / np.hypot(1, residuals / (1.5 * np.median(residuals) + 1e-6))
    return slopes


def _variance_slopes(causes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The squared scale of Student-t errors as a sum of its causes, by iterated weighted least squares."""
    variance = np.full(len(residuals), np.mean(residuals**2) + 1e-4)
    for _ in range(4):
        squares = residuals**2 * (_TAILS + 1) / (_TAILS + residuals**2 / variance)
        slopes = optimize.nnls(causes / variance[:, None], squares / variance)[0]
        variance = causes @ slopes + 1e-4
    return slopes


def _like(errors: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Student-t draws by (draw, week ahead, region), as correlated as these (week, region, week ahead) errors are."""
    whole = np.isfinite(errors).all(axis=2)
    errors, present = np.where(whole[..., None], np.clip(errors, -4, 4), 0.0), whole.sum(axis=1)
    total = np.einsum("tra,trb->ab", errors, errors)
    sums, pairs = errors.sum(axis=1), max(np.sum(present * (present - 1)), 1)
    common = (sums.T @ sums - total) / pairs

    def drawn(covariance: np.ndarray, regions: int) -> np.ndarray:
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 1e-9))
        return root @ rng.standard_normal((draws, len(root), regions))

    normal = drawn(common, 1) + drawn(total / max(whole.sum(), 1) - common, errors.shape[1])
    normal = (normal - normal.mean(axis=0)) / normal.std(axis=0)
    return normal * np.sqrt(_TAILS / rng.chisquare(_TAILS, (draws, 1, 1)))
