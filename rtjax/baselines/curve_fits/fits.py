"""Least squares on the counts, with intervals from the fit's own curvature."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import numpy as np
from pydantic import Field
from scipy import optimize

from rtjax.baselines.curve_fits.equations import GSEIR, SIR, Equations, solve
from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Positive, Settings, setting
from rtjax.data.observations import Needs, Observations
from rtjax.data.series.compartments import NEEDS, compartments
from rtjax.errors import InferenceError, InputError, Notice
from rtjax.statespace.normal import floored_statistics
from rtjax.statespace.protocol import padded_length

_MOST_EVALUATIONS = 400
_POOR = 0.2  # of the active cases' root mean square


class Range(NamedTuple):
    low: float
    high: float
    starts: tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class _CurveFit(Settings):
    equations: ClassVar[Equations]
    ranges: ClassVar[dict[str, Range]]
    fitted: ClassVar[tuple[str, ...]]

    population: Positive = setting(help="The number of people.", example="1000000")
    draws: Annotated[int, Field(ge=100, le=100_000)] = setting(1000, help="Draws to keep.")

    @property
    def needs(self) -> Needs:
        return NEEDS

    def estimate(self, observations: Observations, horizon: int, run: Run) -> Posterior:
        data = compartments(observations, self.population)
        first = int(np.argmax(data.active > 0))
        rows = data.days[first + 1 :] - data.days[first]
        if len(rows) * len(self.fitted) <= len(self.ranges):
            raise InputError(f"{observations.source} has too few rows after its first active case. Give more days.")
        days = np.arange(data.days[first], observations.last_day + horizon + 1)
        reported = np.concatenate([getattr(data, name)[first + 1 :] for name in self.fitted])
        start, scale = np.array([data.active, data.recovered, data.deaths])[:, first], np.linalg.norm(reported)

        @lru_cache(maxsize=1)  # SciPy asks for the residuals and their Jacobian in turn
        def solved(log_rates: tuple[float, ...]) -> Any:
            length = padded_length(len(days), least=64)
            with jax.enable_x64(True):
                return jax.device_get(solve(self.equations, np.array(log_rates), start, self.population, length))

        def at_rows(log_rates: np.ndarray, part: int) -> np.ndarray:
            return np.concatenate([solved(tuple(log_rates))[part][name][rows] for name in self.fitted]) / scale

        low, high, starts = (np.log(column) for column in zip(*self.ranges.values(), strict=True))
        tries = [
            optimize.least_squares(
                lambda x: at_rows(x, 1) - reported / scale,
                guess,
                lambda x: at_rows(x, 0),
                (low, high),
                ftol=1e-6,
                max_nfev=_MOST_EVALUATIONS,
            )
            for guess in starts.T
        ]
        best = min(tries, key=lambda result: result.cost)
        slopes, curves = jax.tree.map(lambda x: x[: len(days)], solved(tuple(best.x)))
        if not all(np.isfinite(x).all() for x in (*slopes.values(), *curves.values())):
            raise InferenceError(
                "The fitted curve is not finite. Check the population, or use the model switching-sir."
            )

        # Where the data leave a combination of rates open, its spread is that of the allowed range.
        variance = max(2 * best.cost / (len(reported) - len(best.x)), 1 / (12 * scale**2))
        root = np.linalg.inv(np.linalg.cholesky(best.jac.T @ best.jac / variance + np.diag(12 / (high - low) ** 2)))
        rng = np.random.default_rng(run.seed)
        shifts = rng.standard_normal((self.draws, len(best.x))) @ root
        series, exact = {}, {}
        for name, curve in curves.items():
            noise = scale * np.sqrt(variance) * (name in self.fitted)
            draws = curve + shifts @ slopes[name].T + noise * rng.standard_normal((self.draws, len(days)))
            series[name] = np.maximum(draws, 0)[None]
            exact[name] = floored_statistics(curve, np.hypot(np.linalg.norm(slopes[name] @ root.T, axis=1), noise))
        error = float(np.linalg.norm(best.fun[: len(rows)]) * scale / np.linalg.norm(reported[: len(rows)]))
        room = np.minimum(best.x - low, high - best.x)
        at_limit = [name for name, left in zip(self.ranges, room, strict=True) if left < 0.01]
        rates = np.exp(np.clip(best.x + shifts, low, high))
        return Posterior(
            days=days,
            series=series,
            exact=exact,
            parameters=dict(zip(self.ranges, rates.T[:, None], strict=True)),
            evidence="a least-squares fit has no likelihood",
            diagnostics={
                "relative_error": error,
                "least_squares": dict(zip(self.ranges, np.exp(best.x).tolist(), strict=True)),
            },
            notices=(*data.notices, *_cautions(error, best.success, at_limit)),
            partial_from=int(data.days[-1]) + 1,
        )


def _cautions(error: float, converged: bool, at_limit: list[str]) -> list[Notice]:
    notices = []
    if not converged:
        message = "The least-squares search did not converge. Give more days, or use the model switching-sir."
        notices.append(Notice("not-converged", message, "unreliable"))
    if at_limit:
        message = (
            f"The fit put {', '.join(at_limit)} at a limit, so the data do not determine the rates, nor Rt. Use only "
            "the curve, or the model switching-sir."
        )
        notices.append(Notice("rate-at-limit", message))
    if error > _POOR:
        message = (
            f"The curve misses the active cases by {error:.0%}: constant rates do not describe these data. Use "
            "--start to fit only the latest phase, or the model switching-sir."
        )
        notices.append(Notice("poor-fit", message))
    return notices


@dataclass(frozen=True, kw_only=True)
class SIRFit(_CurveFit):
    """A deterministic SIR model with constant rates, fitted to active and removed cases by least squares."""

    equations = SIR
    fitted = ("active", "removed")
    ranges = {"infection_rate": Range(1e-4, 3, (0.3, 0.1, 0.6)), "recovery_rate": Range(1e-4, 3, (0.1, 0.08, 0.58))}


@dataclass(frozen=True, kw_only=True)
class GSEIRFit(_CurveFit):
    """A generalised SEIR model with quarantine and protection and constant rates, fitted by least squares."""

    equations = GSEIR
    fitted = ("active", "recovered", "deaths")
    ranges = {
        "infection_rate": Range(1e-2, 3, (1.0, 0.5, 2.0)),
        "protection_rate": Range(1e-4, 1, (0.05, 0.01, 0.1)),
        "onset_rate": Range(1 / 30, 1, (0.3, 0.5, 0.2)),
        "quarantine_rate": Range(1e-2, 1, (0.2, 0.3, 0.05)),
        "recovery_rate": Range(1e-5, 1, (0.03, 0.08, 0.01)),
        "death_rate": Range(1e-6, 1, (0.005, 0.002, 0.005)),
        "first_unseen_ratio": Range(1e-3, 1e4, (1.0, 0.3, 5.0)),
    }
