"""Rows that the fit took for backlogs: name them, and weigh whether the last rows are a real surge."""

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from
from rtjax.errors import Notice
from rtjax.models.counts import chance_stray
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals.base import Fitted
from rtjax.models.renewal.signals.passing_fall import RowAge, lowered
from rtjax.models.renewal.signals.rows import Rows

_LAST_ROWS = 3
_WORTH_NAMING = 10  # a count that is off by less than this is no news


def weigh(role: str, rows: Rows, fitted: Fitted) -> tuple[np.ndarray | None, list[Notice]]:
    """If the last rows may be a surge, the factor by which each draw falls short of it; and notices."""
    (context, posterior, _), surge, notices = fitted, None, []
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
        shape = *posterior.series["rt"].shape[:2], last
        mean, size = (each.reshape(shape) for each in _expected(role, rows, posterior, steps[-last:]))
        stray = chance_stray(value[-1], mean[..., -1], size[..., -1], priors.STRAY)
        ratio = value[-last:].sum() / mean.sum(axis=-1)
        surge = _surge(stray, ratio, priors.LASTING_ODDS[last > 1])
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
    return surge, notices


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


def _surge(stray: np.ndarray, ratio: np.ndarray, odds: float) -> np.ndarray:
    """About ``ratio`` in the draws in which the excess lasts, and 1 in the others."""
    rng = generator_from(ratio)
    lasts = rng.random(ratio.shape) < stray * odds / (1 + odds)
    return np.where(lasts, np.maximum(ratio * rng.lognormal(0, priors.SURGE_SD, ratio.shape), 1.0), 1.0)
