"""Stacking (Yao, Vehtari, Simpson and Gelman 2018): the mixture of models that forecast best from past origins."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize

from rtjax.contracts.components import Progress
from rtjax.errors import InferenceError, InputError, Notice, RtjaxError
from rtjax.evaluation import averaging
from rtjax.evaluation.comparison import described
from rtjax.evaluation.origins import parse_origins
from rtjax.results.evidence import DIFFERENT_DATA, scored_digest
from rtjax.results.forecasts import forecast_variables
from rtjax.workflow.fitting import fit_observations
from rtjax.workflow.progress import progress_bars
from rtjax.workflow.result import Fit, record_of

Losses = Float[np.ndarray, "*origin model model"]
"""The mean CRPS of a mixture with weights w is ``w @ losses @ w``."""

_POINTS = 400  # of each forecast's distribution
_FEWEST_ORIGINS = 3


@dataclass(frozen=True, eq=False)
class Stacking:
    """Made by ``rtjax.stacking``."""

    table: pd.DataFrame
    """``run, model, crps, weight``. The CRPS is of log(1 + count), or of the values if any is negative."""
    crps: float
    """Of the mixture, each origin being scored with the weights that the other origins give."""
    notices: tuple[Notice, ...]
    """What calls for care in the weights, or in one of the fits."""
    _fits: dict[str, Fit] = field(repr=False)

    def average(self) -> Fit:
        """A fit whose draws come from each model in proportion to its weight, as for ``Comparison.average``."""
        return averaging.average(self._fits, self.table["weight"].to_numpy(), self.notices)

    def __repr__(self) -> str:
        return described(self.table, self.notices, f"The mixture's CRPS, on origins left out in turn: {self.crps:.3f}")


def stacking(*fits: object, origins: object, progress: bool | Progress = True) -> Stacking:
    """Weights for an average of models, from their forecasts at past dates. It needs no evidence, nor a true model.

    Each model is refitted up to each origin, with its own settings and horizon. The weights give the least CRPS.

    Args:
        *fits: As for ``rtjax.compare``.
        origins: Three or more dates, as for ``rtjax.backtest``.
        progress: As for ``rtjax.fit``.
    """
    named = averaging.named_fits(fits)
    frame = averaging.Frame([record_of(fit) for fit in named.values()])
    for name, record in zip(named, frame.records, strict=True):
        same = record.observations.digest() == frame.base.observations.digest()
        if not same and (scored_digest(record) or "") != scored_digest(frame.base):
            raise InputError(f"{name} is a fit of other data than the rest. {DIFFERENT_DATA}")
    days, found, left_out = parse_origins(origins, frame.base.calendar), [], {}
    with progress_bars(progress) as show:
        for done, day in enumerate(days):
            show("Past origins", done, len(days))
            if isinstance(losses := _losses(named, frame, day), str):
                left_out[day] = losses
            else:
                found.append(losses)
    first = f" The first that was left out: {next(iter(left_out.values()))}" if left_out else ""
    if len(found) < _FEWEST_ORIGINS:
        raise (InferenceError if left_out else InputError)(
            f"Stacking needs {_FEWEST_ORIGINS} origins that every model forecasts, and has {len(found)}.{first}"
        )
    each = np.array(found)
    others = [best_weights(np.delete(each, index, 0).mean(axis=0)) for index in range(len(each))]
    table = pd.DataFrame({"run": list(named), "model": [fit.model_name for fit in named.values()]})
    table["crps"], table["weight"] = np.diag(each.mean(axis=0)), best_weights(each.mean(axis=0))
    message = f"These origins were left out: {frame.base.calendar.labels(left_out)}.{first}"
    notices = (*[Notice("origins-left-out", message)] * bool(left_out), *averaging.warnings_of(named))
    return Stacking(table, float(np.einsum("oi,oij,oj", others, each, others) / len(each)), notices, named)


def losses_of(draws: list[Float[np.ndarray, "draw target"]], observed: Float[np.ndarray, " target"]) -> Losses:
    """The CRPS is E|X - y| - E|X - X'| / 2, which is quadratic in the weights."""
    points = [np.quantile(own, (np.arange(_POINTS) + 0.5) / _POINTS, axis=0) for own in draws]

    def spread(values: np.ndarray) -> float:
        """The sum of the distances of all pairs, averaged over the targets."""
        return float(np.mean((2 * np.arange(len(values)) + 1 - len(values)) @ np.sort(values, axis=0)))

    misses, own = np.array([np.abs(each - observed).mean() for each in points]), np.array(list(map(spread, points)))
    together = np.array([[spread(np.vstack([one, other])) for one in points] for other in points])
    return (misses + misses[:, None] - (together - own - own[:, None]) / _POINTS**2) / 2


def best_weights(losses: Losses) -> Float[np.ndarray, " model"]:
    losses, even = losses / max(losses.max(), 1e-300), np.full(len(losses), 1 / len(losses))
    found = optimize.minimize(
        lambda weights: (weights @ losses @ weights, 2 * losses @ weights),
        even,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(even),
        constraints=optimize.LinearConstraint(np.ones(len(even)), 1, 1),
        tol=1e-12,
    ).x.clip(0, 1)
    return found / found.sum()


def _losses(fits: dict[str, Fit], frame: averaging.Frame, origin: int) -> Losses | str:
    """Or why there are none."""
    base, posteriors, label = frame.base, [], frame.base.calendar.label(origin)
    name, plans = forecast_variables(base.posterior, base.observations)[0], [fit.plan for fit in fits.values()]
    if not base.observations.first_day < origin < base.observations.last_day:
        return f"{label} does not lie within the data."
    for (run, fit), plan in zip(fits.items(), plans, strict=True):
        try:
            refit = fit_observations(plan, fit.observations.until(frame.days_in(record_of(fit), np.array([origin]))[0]))
        except RtjaxError as error:
            return f"{run} failed on {label}. {error}"
        if not refit.reliable:
            return f"{run} is unreliable on {label}."
        posteriors.append(refit.posterior)
    days, values = (
        base.posterior.scored[name][:2] if name in base.posterior.scored else base.observations.counts(name)[::2]
    )
    draws = frame.draws(posteriors, days[days > origin], name) or []
    observed = values[days > origin].ravel()
    if not draws or draws[0][0].size != observed.size:
        raise InputError(f"These models do not all forecast {name} in the form of the data, so they cannot be stacked.")
    draws = [own.reshape(len(own), -1) for own in draws]
    if not (known := np.isfinite(observed + sum(own[0] for own in draws))).any():
        return f"No row after {label} has a forecast from every model."
    scaled = np.asarray if np.nanmin(values) < 0 else lambda own: np.log1p(np.maximum(own, 0))
    return losses_of([scaled(own[:, known]) for own in draws], scaled(observed[known]))
