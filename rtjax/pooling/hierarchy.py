"""The prior of the regions' Rt, which the fast sampler and the NumPyro program both use.

A path of log Rt is a cubic spline. Its *coefficients* are the spline's, then each week's log change in reporting, then
the covariates' effects. A region's coefficients are the shared ones plus a deviation, and both are normal given the
hyperparameters. Reporting has no deviation, as each region's counts have noise of their own.
"""

from dataclasses import dataclass, field
from types import ModuleType

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline

from rtjax.core.pytrees import pytree
from rtjax.models.renewal.binding import Scales
from rtjax.models.renewal.rt_prior import Medians
from rtjax.statespace.arrays import Either

TAILS = 4.0
"""The degrees of freedom of the regions' scores, whose heavy tails let one region go its own way."""

SHARED = ("shared_amplitude", "shared_length_scale", "shared_roughness", "shared_reporting_sd")
OWN = ("deviation_amplitude", "deviation_length_scale", "deviation_roughness", "deviation_lasting", "deviation_spread")

_REPORTING_SD = 0.03, 1.0  # log-normal: a judgement
_ROUGH_DAYS = 30.0  # the memory of the rough part of a path, which follows sharp changes
_LEVEL_SD = 0.5
_FINE, _COARSE, _MOST_FINE_DAYS = 4.0, 7.0, 180  # days between knots


@pytree
@dataclass(frozen=True)
class Hierarchy:
    """What is fixed before any count is seen."""

    first_day: int = field(metadata={"host": True})
    last_day: int = field(metadata={"host": True})
    spacing: float = field(metadata={"static": True})
    knots: int = field(metadata={"static": True})
    weeks: int = field(metadata={"static": True})
    varying: tuple[bool, ...] = field(metadata={"static": True})  # whether a covariate's effect differs between regions
    priors: Float[Either, "2 hyperparameter"]  # their medians, and the sds of their logarithms
    scales: Scales

    @classmethod
    def of(
        cls, days: range, weekly: bool, medians: Medians, length: float | None, scales: Scales, varying: np.ndarray
    ) -> "Hierarchy":
        """``length`` is the length scale, if the user has fixed it."""
        spacing = _COARSE if weekly or len(days) > _MOST_FINE_DAYS else _FINE
        knots = -(-(int(len(days) / spacing) + 4) // 8) * 8  # few sizes, so that compiled code is shared
        weeks = int(np.ceil((knots - 3) * spacing / 7))
        # Many regions can show quicker changes than one can, so the length is shorter than a single fit's.
        amplitude, lengths = medians.amplitude, (length, 1e-3) if length else (0.6 * medians.length, 0.7)
        shared = [(amplitude, 1.2), lengths, (0.5 * amplitude, 1.3), _REPORTING_SD]
        own = [(0.6 * amplitude, 0.9), lengths, (0.15, 1.2), (0.4, 1.2), (0.35, 0.7)]
        priors = np.array([*shared, *own, *((0.3 * sd, 0.8) for sd in scales.sd[varying])]).T
        return cls(days[0], days[-1], spacing, knots, weeks, tuple(map(bool, varying)), priors, scales)

    @property
    def size(self) -> int:
        return self.knots + self.weeks + len(self.varying)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the hyperparameters. Each is log-normal, and is written as a standard normal *score*."""
        return (*SHARED, *OWN, *(f"covariate_spread_{index}" for index in np.flatnonzero(self.varying)))

    def basis(self, days: np.ndarray) -> Float[np.ndarray, "day knot"]:
        """The first knot is the latest, and days after the data have the last day's values."""
        back = np.clip(self.last_day - days, 0, None) / self.spacing
        return BSpline.design_matrix(back, np.arange(-3.0, self.knots + 1), 3).toarray()

    def week_of(self, days: np.ndarray) -> Float[np.ndarray, "day week"]:
        """1 for the week that holds each day. The first is the latest."""
        return ((self.last_day - days)[:, None] // 7 == np.arange(self.weeks)).astype(float)

    @property
    def _grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For pairs of coefficients: 1 if both are the spline's, the days between them, and the rough kernel."""
        index = np.arange(self.size)
        both, apart = np.maximum.outer(index, index) < self.knots, self.spacing * np.abs(index[:, None] - index)
        return both, apart, np.exp(-apart / _ROUGH_DAYS)

    def values(self, scores: Either, xp: ModuleType = np) -> dict[str, Either]:
        """The hyperparameters, from scores along the last axis."""
        return dict(zip(self.names, (self.priors[0] * xp.exp(self.priors[1] * scores)).T, strict=True))

    def shared(self, values: dict[str, Either], xp: ModuleType = np) -> Either:
        """The covariance of the shared coefficients."""
        *parts, reporting = (values[name] for name in SHARED)
        sds = xp.concatenate([np.zeros(self.knots), reporting * np.ones(self.weeks), self.scales.sd])
        return self._path(*parts, _LEVEL_SD, xp=xp) + xp.diag(sds**2)

    def amplitudes(self, values: dict[str, Either], scores: Either, xp: ModuleType = np) -> Either:
        """Of the deviations of regions with these scores."""
        return values["deviation_amplitude"] * xp.exp(xp.clip(values["deviation_spread"] * scores, -5, 5))

    def deviations(self, values: dict[str, Either], amplitudes: Either, xp: ModuleType = np) -> Either:
        """(region, coefficient, coefficient): the covariances of the regions' deviations."""
        path, effects = self.deviation_parts(values, xp)
        return amplitudes[:, None, None] ** 2 * path + xp.diag(effects)

    def deviation_parts(self, values: dict[str, Either], xp: ModuleType = np) -> tuple[Either, Either]:
        """The covariance that a region's amplitude scales, and the variances that it does not."""
        length, roughness, lasting = (values[name] for name in OWN[1:4])
        # Regions mostly lead or lag each other, so a deviation is soon made up for. Such a process is the slope of one
        # with a Matern-5/2 kernel. Without it, regions that end up alike would be taken to have been alike throughout.
        scaled = 5**0.5 / length * self._grid[1]
        passing = self._grid[0] * (1 + scaled - scaled**2) * xp.exp(-scaled)
        path = passing + self._path(lasting, length, roughness, lasting / 2, xp=xp)
        spreads = [values.get(f"covariate_spread_{index}", 1e-3 * sd) ** 2 for index, sd in enumerate(self.scales.sd)]
        return path, xp.concatenate([np.full(self.knots + self.weeks, 1e-8), xp.asarray(spreads)])

    def _path(self, *parts: Either | float, xp: ModuleType) -> Either:
        """A smooth process with a Matern-3/2 kernel, plus a rough one with an exponential kernel, plus a level."""
        (amplitude, length, roughness, level), (both, apart, rough) = parts, self._grid
        scaled = 3**0.5 / length * apart
        return both * (amplitude**2 * (1 + scaled) * xp.exp(-scaled) + roughness**2 * rough + level**2)
