"""Forecasts combined by how each did at the earlier weeks, with errors like those that the combination made there."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rtjax.forecasting.weekly import constants
from rtjax.forecasting.weekly.panel import Known, Panel, Smoothed, Weeks
from rtjax.forecasting.weekly.regression import Regression
from rtjax.forecasting.weekly.renewal import Linearised

FORECASTERS = {"combined": constants.PRIOR_WEIGHTS, "learned": {"learned": 1.0}}
"""Each one's members, with their prior weights."""

_FURTHEST = 5.0  # that a log count can be above its median


class WeeksAhead(NamedTuple):
    counts: Float[np.ndarray, "draw ahead *region"]
    expected: Float[np.ndarray, "draw ahead *region"]
    """The same without the noise of counting."""
    weights: Float[np.ndarray, " member"]
    """Their means over the weeks ahead."""


def outlooks(
    panel: Panel, model: Linearised, weeks: int, draws: int, rng: np.random.Generator
) -> dict[str, WeeksAhead]:
    """By forecaster: the totals of so many ``weeks`` after the last that has counts."""
    past = Smoothed.of(panel)
    regression, renewal = Regression(past), model.changes(past, weeks)
    members = [
        {"learned": regression.learned(ahead), "renewal": renewal[ahead - 1], "damped": regression.damped(ahead)}
        for ahead in range(1, weeks + 1)
    ]
    return {name: _outlook(regression, members, prior, draws, rng) for name, prior in FORECASTERS.items()}


def _outlook(
    regression: Regression,
    members: list[dict[str, Weeks]],
    prior: Mapping[str, float],
    draws: int,
    rng: np.random.Generator,
) -> WeeksAhead:
    past, centres, variances, shares = regression.past, [], [], []
    errors = np.full((*past.logs.shape, len(members)), np.nan)
    for ahead, own in enumerate(members, 1):
        (came, usable), changes = past.outcome(ahead), np.array([own[name] for name in prior])
        shares.append(_weights(past, np.abs(came - changes), usable, np.array(list(prior.values()))))
        change, usable = np.tensordot(shares[-1], changes, 1), usable & past.counted
        parts = _variances(past, _causes(regression, ahead, past.level + change), came - change, usable, ahead)
        errors[usable, ahead - 1] = ((came - change) / np.sqrt(parts.sum(axis=-1)))[usable]
        centres.append(past.level[-1] + change[-1])
        variances.append(parts[-1])
    if not past.counted[-1].any():  # the first week ahead is the last of the visits
        centres, variances = [past.level[-1], *centres[:-1]], [constants.SEEN_BY_VISITS * variances[0], *variances[:-1]]
    scores, parts = _like(errors, draws, rng), np.array(variances)
    offsets = (np.minimum(scores * np.sqrt(part.sum(axis=-1)), _FURTHEST) for part in (parts, parts[..., :-1]))
    counted, expected = (np.exp(np.array(centres) + offset) for offset in offsets)
    return WeeksAhead(np.round(np.maximum(counted - 1, 0)), expected**2 / (expected + 1), np.mean(shares, axis=0))


def _weights(
    past: Smoothed, misses: Float[np.ndarray, "member week region"], usable: Known, prior: np.ndarray
) -> np.ndarray:
    """The prior's, times a power of each member's mean absolute error. The power grows with the weeks that tell."""
    weights = past.precision * usable * past.recency(constants.ERROR_HALF_LIFE) / past.precision[-1].sum()
    losses, weeks = np.sum(weights * misses, axis=(1, 2)) + 1e-9, weights.sum()
    posterior = prior * (losses.min() / losses) ** (constants.SHARPNESS * weeks / (weeks + constants.HALF_SHARP))
    return posterior / posterior.sum()


def _causes(regression: Regression, ahead: int, centre: Weeks) -> Float[np.ndarray, "week region cause"]:
    """The parts of an error's squared scale, as the prior has them. The last is the noise of counting."""
    past = regression.past
    base = constants.BASE_SD**2 + constants.WEEK_SD**2 * ahead**constants.WEEK_POWER
    helped = np.where(np.isfinite(past.log_visits), constants.WITH_VISITS, 1.0)
    parts = (
        helped * base + (constants.SD_OF_YEAR_END * regression.year_end(ahead)) ** 2,
        (constants.SD_OF_TREND * regression.trend) ** 2 * ahead**constants.WEEK_POWER,
        helped * constants.OF_LEVEL_VARIANCE * past.variance,
        1 / (np.exp(centre) + 2),
    )
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _variances(past: Smoothed, causes: np.ndarray, errors: Weeks, usable: Known, ahead: int) -> np.ndarray:
    """The ``causes``, each times a factor that is fitted to the past errors, and times one for each region."""
    weights, factors = usable * past.recency(constants.ERROR_HALF_LIFE), np.ones(causes.shape[-1])

    def ratios(variance: Weeks) -> Weeks:
        """Their mean is 1 if the errors are Student-t with this squared scale."""
        return errors**2 * (constants.TAILS + 1) / (constants.TAILS * variance + errors**2)

    for _ in range(4):
        variance = causes @ factors
        shares = causes * factors * (weights / variance)[..., None] / errors.shape[1]
        told = factors * np.sum(shares * ratios(variance)[..., None], axis=(0, 1))
        factors = (told + constants.CAUSE_WEEKS) / (shares.sum(axis=(0, 1)) + constants.CAUSE_WEEKS)
    sums, worth = np.sum(weights * ratios(causes @ factors), axis=0), constants.REGION_WEEKS * ahead
    own = (sums + worth * (sums.sum() + 1e-9) / (weights.sum() + 1e-9)) / (weights.sum(axis=0) + worth)
    return causes * factors * (own / own.mean())[:, None]


def _like(errors: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Student-t draws by (draw, week ahead, region), as correlated as these (week, region, week ahead) errors are."""
    whole, ahead = np.isfinite(errors).all(axis=2), np.arange(1, errors.shape[2] + 1)
    errors, present = np.where(whole[..., None], np.clip(errors, -4, 4), 0.0), whole.sum(axis=1)
    squares, sums = np.einsum("tra,trb->ab", errors, errors), errors.sum(axis=1)
    shared, total = (sums.T @ sums - squares) / max(np.sum(present * (present - 1)), 1), squares / max(whole.sum(), 1)
    walk = np.sqrt(np.minimum.outer(ahead, ahead) / np.maximum.outer(ahead, ahead))
    trust = np.count_nonzero(present) / (np.count_nonzero(present) + constants.CORRELATION_WEEKS)

    def drawn(covariance: np.ndarray, share: float, regions: int) -> np.ndarray:
        values, vectors = np.linalg.eigh(trust * covariance + (1 - trust) * share * walk)
        return vectors * np.sqrt(np.maximum(values, 1e-9)) @ rng.standard_normal((draws, len(values), regions))

    normal = drawn(shared, constants.COMMON_SHARE, 1) + drawn(
        total - shared, 1 - constants.COMMON_SHARE, len(errors[0])
    )
    normal = (normal - normal.mean(axis=0)) / normal.std(axis=0)
    return normal * np.sqrt(constants.TAILS / rng.chisquare(constants.TAILS, (draws, 1, 1)))
