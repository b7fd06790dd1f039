"""The pooled renewal model's forecast, linearised about an Rt of 1, so that it can be refitted at every earlier week.

Log counts are then linear in log Rt, which is normal, and a fit is a normal conditional distribution.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from rtjax.forecasting.weekly import constants
from rtjax.forecasting.weekly.panel import Smoothed

DAYS = constants.RENEWAL_LEAD_DAYS + 7 * constants.RENEWAL_WEEKS
"""Of Rt, up to an origin."""

_FLAT, _UNKNOWN = 25.0, 1e4  # variances: of the first level, and of a missing week


class Linearised(NamedTuple):
    generation_time: Float[np.ndarray, " lag"]
    """From day 1."""
    delay: Float[np.ndarray, " lag"]
    shared: Float[np.ndarray, "day day"]
    """The prior covariance of the shared log Rt."""
    own: Float[np.ndarray, "day day"]
    """That of a typical region's deviation."""
    reporting_sd: float

    def response(self, ahead: int) -> Float[np.ndarray, "week day"]:
        """Of the log counts of the fitted weeks and of those ahead, to each day's log Rt. The last day's then fades."""
        days, generation = DAYS + 7 * ahead, np.arange(1, len(self.generation_time) + 1) @ self.generation_time
        spread, delay = (
            linalg.toeplitz(np.pad(own, (0, days))[:days], np.zeros(days))
            for own in (np.append(1.0, -self.generation_time), self.delay)
        )
        daily = linalg.solve_triangular(spread, delay, lower=True)  # convolutions commute
        weekly = daily[constants.RENEWAL_LEAD_DAYS :].reshape(-1, 7, days).mean(axis=1)
        fading = np.exp(-np.arange(7 * ahead + 1) / (constants.RENEWAL_PERSISTENCE * generation))
        return np.column_stack([weekly[:, : DAYS - 1], weekly[:, DAYS - 1 :] @ fading])

    def changes(self, past: Smoothed, ahead: int) -> Float[np.ndarray, "ahead week region"]:
        """From each week's level to the log counts after it."""
        response, fitted = self.response(ahead), constants.RENEWAL_WEEKS
        shared, own = (response @ covariance @ response.T + _FLAT for covariance in (self.shared, self.own))
        common, size = np.cumsum(past.growth.common, axis=0), np.exp(past.level)
        common_noise = self.reporting_sd**2 + 1 / size.sum(axis=1, keepdims=True)
        own_noise = constants.NOISE_VARIANCE + 1 / (size + 1) + past.panel.doubt + _UNKNOWN * ~past.known

        def predicted(covariance: np.ndarray, values: np.ndarray, noise: np.ndarray, week: int) -> np.ndarray:
            rows = slice(max(week + 1 - fitted, 0), week + 1)
            seen = slice(fitted - len(values[rows]), fitted)
            matrices = covariance[seen, seen] + noise[rows].T[:, :, None] * np.eye(len(values[rows]))
            pulls = np.linalg.solve(matrices, (values[rows] - values[week]).T[..., None])[..., 0]
            return values[week] + covariance[fitted:, seen] @ pulls.T

        logs = [
            predicted(shared, common, common_noise, week) + predicted(own, past.logs - common, own_noise, week)
            for week in range(len(common))
        ]
        return np.stack(logs, axis=1) - past.level
