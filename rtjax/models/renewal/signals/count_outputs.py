"""What a fit reports of a signal in rows: predicted counts, a nowcast, and notices."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from, poisson
from rtjax.errors import Notice
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals import strays
from rtjax.models.renewal.signals.base import Context, Fitted
from rtjax.models.renewal.signals.count_forecasts import in_file_units
from rtjax.models.renewal.signals.passing_fall import RowAge, lowered
from rtjax.models.renewal.signals.rows import Rows

_FALL_ROWS, _LOW_SHARE, _LIKELY_FALL = 28, 0.85, 0.5  # a last row is named if it more likely than not lacks 15%
_ERRATIC = 1.3  # the sd of a day's count over its mean, beyond Poisson noise


def add(role: str, rows: Rows, fitted: Fitted, reported: Posterior) -> Posterior:
    context, raw, _ = fitted
    counts, notices = np.where(rows.shown, raw.series[role], np.nan), list[Notice]()
    if rows.inputs.unreported_odds.any():
        counts = _nowcast(role, rows, raw, counts)
    state = dict(reported.state)
    if context.clean:
        surge, notices = strays.weigh(role, rows, fitted)
        if surge is not None:  # in the signal that counts the infections, it is one of infections
            state["surge" if role == context.scaled_by else f"{role}_surge"] = surge
    if np.median(raw.parameters[f"{role}_overdispersion"]) > _ERRATIC:
        message = (
            f"The {role} jump so much that the fit puts most of that down to reporting. If the jumps are real, Rt "
            "changed more than shown, and after a jump at the end the median forecast is too low."
        )
        notices.append(Notice("erratic-counts", message))
    if f"_{role}_fall" in raw.parameters:
        notices += _about_fall(role, rows, context, raw.parameters[f"_{role}_fall"])
        state[f"{role}_lasting_share"] = _lasting_share(rows, raw.parameters[f"_{role}_fall"])
    series = reported.series | {role: in_file_units(rows, counts)}
    return replace(reported, series=series, state=state).noting(*notices)


def _nowcast(role: str, rows: Rows, raw: Posterior, counts: np.ndarray) -> np.ndarray:
    """On incomplete days: the count so far, plus a draw of what is to come given that count and the model's mean."""
    steps = np.flatnonzero(rows.inputs.unreported_odds > 0)
    mean, odds = (raw.series[name][:, :, steps].astype(float) for name in (f"_{role}_mean", "_unreported_odds"))
    size = raw.parameters[f"{role}_overdispersion"][:, :, None] ** -2.0 * rows.inputs.days[steps]
    rng = generator_from(mean)
    seen, sd = rows.seen[steps], rows.inputs.unreported_sd[steps]
    so_far = np.where(seen, rows.value[steps], 0.0)
    rate = rng.gamma(size + so_far, 1 / (size / mean + seen))
    to_come = (odds * np.exp(sd * rng.normal(size=odds.shape)) + ~seen) * rate
    counts = counts.copy()
    counts[:, :, steps] = np.where(rows.shown[steps], so_far + poisson(to_come, rng), np.nan)
    return counts


def _lasting_share(rows: Rows, fall: np.ndarray) -> np.ndarray:
    """A fall in reporting may not pass, as when testing is cut. Later rows then keep the last week's share."""
    week = rows.seen & (np.arange(len(rows.seen)) > rows.last_step - 7)
    share = lowered(fall[:, :, None], RowAge(*(values[week] for values in rows.inputs.age)), 1.0)[0].mean(axis=-1)
    return np.where(generator_from(fall).random(share.shape) < priors.FALL_LASTS, share, 1.0)


def _about_fall(role: str, rows: Rows, context: Context, fall: np.ndarray) -> Iterator[Notice]:
    age = RowAge(*(values[rows.seen][-_FALL_ROWS:] for values in rows.inputs.age))
    chances = np.mean(lowered(fall[:, :, None], age, 1.0)[0] < _LOW_SHARE, axis=(0, 1))
    if len(days := context.days[rows.seen][-_FALL_ROWS:][chances > _LIKELY_FALL]):
        message = (
            f"The {role} of {context.observations.calendar.labels(days)} fall faster than a change in Rt readily "
            f"explains. The fit gives a chance of {min(chances[-1], 0.99):.0%} that they are incomplete or fall on a "
            "holiday, and the latest Rt and the forecast allow for both. If you know why, set truncation or holidays. "
            "To take every row at face value, set clean=false."
        )
        yield Notice("low-last-days", message)
