"""Rows that the fit took for backlogs: name them, and widen the forecast if the last rows may be a real surge."""

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from, poisson
from rtjax.errors import Notice
from rtjax.models.counts import chance_stray
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals.base import Fitted
from rtjax.models.renewal.signals.passing_fall import RowAge, lowered
from rtjax.models.renewal.signals.rows import Rows

_LAST_ROWS = 3
_WORTH_NAMING = 10  # a count that is off by less than this is no news


def weigh(role: str, rows: Rows, fitted: Fitted, counts: np.ndarray) -> tuple[np.ndarray, list[Notice]]:
    """The predicted ``counts`` with a surge carried on, and notices."""
    (context, posterior, _), notices = fitted, []
    calendar = context.observations.calendar
    steps = np.flatnonzero(rows.seen)
    value, draws = rows.value[steps], posterior.series["rt"][..., 0].size
    means, sizes = _expected(role, rows, posterior, steps, every=max(draws // 200, 1))
    excess = value - np.median(means, axis=0)
    chance = chance_stray(value, means, sizes, priors.STRAY).mean(axis=0) * (np.abs(excess) > _WORTH_NAMING)
    if rows.inputs.widths is not None:
        chance *= rows.inputs.widths[steps].sum(axis=1) == 1  # a suppressed count has no value to judge
    # A rise that lasts and a backlog look alike until an ordinary row follows.
    last = int(np.cumprod(((chance > 0.1) & (excess > 0))[: -_LAST_ROWS - 1 : -1]).sum())
    if last:
        shape = *counts.shape[:2], last
        mean, size = (each.reshape(shape) for each in _expected(role, rows, posterior, steps[-last:]))
        stray = chance_stray(value[-1], mean[..., -1], size[..., -1], priors.STRAY)
        ratio = value[-last:].sum() / mean.sum(axis=-1)
        counts = _carried_on(counts, steps[-1], stray, ratio, priors.LASTING_ODDS[last > 1])
        chance[-last:] = 0
        message = (
            f"The {role} on {calendar.labels(context.days[steps[-last:]])} are far above the days before. Only "
            "later rows can tell a backlog from a real surge, so the forecast allows for both. If it is a surge, "
            "Rt is higher than shown. To take every row at face value, set clean=false."
        )
        notices.append(Notice("surge-or-backlog", message))
    kept = "They were kept, and have little weight."
    if len(days := context.days[steps[(chance > 0.5) & (excess > 0)]]):
        message = f"The {role} on {calendar.labels(days)} are far above the days around, like a backlog."
        notices.append(Notice("backlog", f"{message} {kept}"))
    if len(days := context.days[steps[(chance > 0.5) & (excess < 0)]]):
        message = f"The {role} on {calendar.labels(days)} are far below the days around, as if incomplete."
        notices.append(Notice("shortfall", f"{message} {kept}", "note"))
    return counts, notices


def _expected(
    role: str, rows: Rows, posterior: Posterior, steps: np.ndarray, every: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the size of these rows' ordinary counts, by (draw, row)."""

    def some(draws: np.ndarray) -> np.ndarray:
        return draws.reshape(-1, *draws.shape[2:])[::every]

    inputs = rows.inputs
    size = some(posterior.parameters[f"{role}_overdispersion"])[:, None] ** -2.0 * inputs.days[steps]
    if (fall := posterior.parameters.get(f"_{role}_fall")) is not None:
        _, size = lowered(some(fall)[:, None], RowAge(*(values[steps] for values in inputs.age)), size)
    return some(posterior.series[f"_{role}_mean"])[:, steps], size


def _carried_on(counts: np.ndarray, last: int, stray: np.ndarray, ratio: np.ndarray, odds: float) -> np.ndarray:
    """In the draws in which the excess lasts, later counts are about ``ratio`` times as high."""
    rng = generator_from(ratio)
    lasts = rng.random(ratio.shape) < stray * odds / (1 + odds)
    ratio = ratio * rng.lognormal(0, priors.SURGE_SD, ratio.shape)
    later = counts[:, :, last + 1 :]
    added = poisson(np.nan_to_num(later) * (lasts * np.maximum(ratio - 1, 0))[..., None], rng)
    return np.concatenate([counts[:, :, : last + 1], later + added], axis=2)
