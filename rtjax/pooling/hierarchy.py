"""The prior of the regions' Rt, which the fast sampler and the NumPyro program both use.

A path of log Rt is a cubic spline. Its *coefficients* are the spline's, then the covariates' effects. A region's
coefficients are the shared ones plus a deviation, and both are normal given the hyperparameters.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from scipy.interpolate import BSpline

from rtjax.models.renewal.binding import Scales
from rtjax.models.renewal.rt_prior import Medians
from rtjax.statespace.arrays import Either

TAILS = 4.0
"""The degrees of freedom of the regions' scores, whose heavy tails let one region go its own way."""

SHARED = ("shared_amplitude", "shared_length_scale", "shared_roughness")
OWN = ("deviation_amplitude", "deviation_length_scale", "deviation_roughness", "deviation_lasting", "deviation_spread")

_ROUGH_DAYS = 30.0  # the memory of the rough part of a path, which follows sharp changes
_LEVEL_SD = 0.5
_FINE, _COARSE, _MOST_FINE_DAYS = 4.0, 7.0, 180  # days between knots


@dataclass(frozen=True)
class Hierarchy:
    """What is fixed before any count is seen."""

    first_day: int
    last_day: int
    spacing: float
    knots: int
    medians: Medians
    length: float | None  # if the user has fixed it
    scales: Scales
    varying: np.ndarray  # (covariate,): whether its effect differs between regions

    @classmethod
    def of(
        cls, days: range, weekly: bool, medians: Medians, length: float | None, scales: Scales, varying: np.ndarray
    ) -> "Hierarchy":
        spacing = _COARSE if weekly or len(days) > _MOST_FINE_DAYS else _FINE
        knots = -(-(int(len(days) / spacing) + 4) // 8) * 8  # few sizes, so that compiled code is shared
        return cls(days[0], days[-1], spacing, knots, medians, length, scales, varying)

    @property
    def size(self) -> int:
        return self.knots + len(self.varying)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the hyperparameters. Each is log-normal, and is written as a standard normal *score*."""
        return (*SHARED, *OWN, *(f"covariate_spread_{index}" for index in np.flatnonzero(self.varying)))

    def basis(self, days: np.ndarray) -> np.ndarray:
        """(day, knot). The first knot is the latest, and days after the data have the last day's values."""
        back = np.clip(self.last_day - days, 0, None) / self.spacing
        return BSpline.design_matrix(back, np.arange(-3.0, self.knots + 1), 3).toarray()

    @cached_property
    def _priors(self) -> np.ndarray:
        """The hyperparameters' medians, and the sds of their logarithms."""
        # Many regions can show quicker changes than one can, so the length is shorter than a single fit's.
        amplitude = self.medians.amplitude
        length = (self.length, 1e-3) if self.length else (0.6 * self.medians.length, 0.7)
        shared = [(amplitude, 1.2), length, (0.5 * amplitude, 1.3)]
        own = [(0.6 * amplitude, 0.9), length, (0.15, 1.2), (0.4, 1.2), (0.35, 0.7)]
        return np.array([*shared, *own, *((0.3 * sd, 0.8) for sd in self.scales.sd[self.varying])]).T

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For pairs of coefficients: 1 if both are the spline's, the days between them, and the rough kernel."""
        index = np.arange(self.size)
        both, apart = np.maximum.outer(index, index) < self.knots, self.spacing * np.abs(index[:, None] - index)
        return both, apart, np.exp(-apart / _ROUGH_DAYS)

    def values(self, scores: Either, xp: ModuleType = np) -> dict[str, Either]:
        """The hyperparameters, from scores along the last axis."""
        return dict(zip(self.names, (self._priors[0] * xp.exp(self._priors[1] * scores)).T, strict=True))

    def shared(self, values: dict[str, Either], xp: ModuleType = np) -> Either:
        """The covariance of the shared coefficients."""
        parts = (values[name] for name in SHARED)
        return self._path(*parts, _LEVEL_SD, xp=xp) + np.diag(np.append(np.zeros(self.knots), self.scales.sd**2))

    def amplitudes(self, values: dict[str, Either], scores: Either, xp: ModuleType = np) -> Either:
        """Of the deviations of regions with these scores."""
        return values["deviation_amplitude"] * xp.exp(xp.clip(values["deviation_spread"] * scores, -5, 5))

    def deviations(self, values: dict[str, Either], amplitudes: Either, xp: ModuleType = np) -> Either:
        """(region, coefficient, coefficient): the covariances of the regions' deviations."""
        length, roughness, lasting = (values[name] for name in OWN[1:4])
        # Regions mostly lead or lag each other, so a deviation is soon made up for. Such a process is the slope of one
        # with a Matern-5/2 kernel. Without it, regions that end up alike would be taken to have been alike throughout.
        scaled = 5**0.5 / length * self._grid[1]
        passing = self._grid[0] * (1 + scaled - scaled**2) * xp.exp(-scaled)
        path = passing + self._path(lasting, length, roughness, lasting / 2, xp=xp)
        spreads = [values.get(f"covariate_spread_{index}", 1e-3 * sd) ** 2 for index, sd in enumerate(self.scales.sd)]
        effects = xp.diag(xp.asarray([*[1e-8] * self.knots, *spreads]))
        return amplitudes[:, None, None] ** 2 * path + effects

    def _path(self, *parts: Either | float, xp: ModuleType) -> Either:
        """A smooth process with a Matern-3/2 kernel, plus a rough one with an exponential kernel, plus a level."""
        (amplitude, length, roughness, level), (both, apart, rough) = parts, self._grid
        scaled = 3**0.5 / length * apart
        return both * (amplitude**2 * (1 + scaled) * xp.exp(-scaled) + roughness**2 * rough + level**2)
