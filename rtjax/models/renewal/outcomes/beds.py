"""Patients in beds, from draws of the daily admissions and a length of stay.

Given the admissions, the beds in use are a sum of binomials, whose covariance over days is known. They say no more
of Rt, so they are fitted afterwards. Their ratio to what admissions explain drifts, and has a weekday pattern. All that
is taken as normal, so the stay and the sizes of the noise are weighed on a grid, and each draw is then conditioned
on the data by Matheron's rule.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Counts, Observations
from rtjax.epidemiology.uncertain_times import Candidates, convolved, left_over
from rtjax.errors import InputError, Notice
from rtjax.models.renewal import priors
from rtjax.models.renewal.outcomes.projections import EARLIER_GROWTH

ROLE = "occupancy"

_OFFSET = 20.0  # beds added before the logarithm, which keeps small counts near their own scale
_MOST_DAYS = 400  # of data, as the work grows with their cube
_ROUGH_FIT = 0.1  # the log error by which one stay is picked, for the covariance that all share
_SMOOTH_DAYS = 4.0  # unlisted patients follow the trend of the admissions, and not their daily noise
_FEW = 15  # admissions a day, below which unlisted patients can make a learned stay far too short
_MISMATCH = 2.0

Covariance = Float[np.ndarray, "step step"]


class Noise(NamedTuple):
    """Sds on the log scale."""

    ratio: float
    drift: float
    daily: float
    unlisted: float  # no sd, but their share
    weekday: float = priors.BED_WEEKDAY_SD


def add(
    admissions: Float[np.ndarray, "chain draw step"],
    stays: Candidates | None,
    data: Counts | None,
    observations: Observations,
    reported: Posterior,
    rng: np.random.Generator,
) -> Posterior:
    """Without ``stays``, the stay is learned. ``data`` are the file's counts of patients, if it has any."""
    if data is not None and len(wrong := data.day[data.value < 0]):
        raise InputError(
            f"{observations.source} has a negative {ROLE} on {observations.calendar.labels(wrong)}. Correct the file "
            f"there, or leave the column out with --column {ROLE}=none."
        )
    shape, start = admissions.shape, int(reported.days[0])
    first = max((observations.last_day if data is None else int(data.day[-1])) - start - _MOST_DAYS, 0)
    rows = None if data is None else Counts(*(part[data.day >= start + first] for part in data))
    growth = float(np.median(reported.series["growth_rate"][..., 0]).clip(*EARLIER_GROWTH))
    candidates = stays or Candidates.gammas(priors.STAY, priors.STAY_VARIATION)
    seen = None if rows is None else (rows.day - start - first, rows.value)
    beds, chosen, ratio = occupancy(admissions.reshape(-1, shape[2]), growth, candidates, seen, rng, first)

    series = {ROLE: np.pad(beds, ((0, 0), (first, 0)), constant_values=np.nan).reshape(shape)}
    means = candidates.mean[chosen].reshape(shape[:2])
    learned = {"stay_mean": means, "stay_sd": candidates.sd[chosen].reshape(shape[:2])}
    notices = []
    if abs(np.log(ratio)) > np.log(_MISMATCH):
        message = (
            f"The {ROLE} is {ratio:.2g} times what the admissions and the stay explain, and the forecast keeps that "
            "ratio. Check that the two columns count the same patients, and that the stay is in days."
        )
        notices.append(Notice("beds-mismatch", message))
    few = np.median(admissions[..., first:], axis=(0, 1)).mean() < _FEW
    if stays is None and (few or np.log(means).std() > priors.UNINFORMED * priors.STAY[1]):
        message = "These data cannot settle the length of stay, so do not report it. If you know it, give it as stay."
        notices.append(Notice("unidentified", message))
    parameters = reported.parameters | (learned if len(candidates.chance) > 1 else {})
    return replace(reported, series=reported.series | series, parameters=parameters).noting(*notices)


def occupancy(
    admissions: Float[np.ndarray, "draw step"],
    growth: float,
    stays: Candidates,
    seen: tuple[np.ndarray, np.ndarray] | None,
    rng: np.random.Generator,
    first: int = 0,
) -> tuple[Float[np.ndarray, "draw step"], np.ndarray, float]:
    """Draws from step ``first`` on, each one's stay, and the data's usual ratio to what admissions explain.

    ``seen`` has the steps of the data, counted from ``first``, and their values. Before the first day of all,
    admissions rose at the daily rate ``growth``.
    """
    from scipy import ndimage  # slow to import

    count, steps = admissions.shape
    staying, usual = np.maximum(1 - np.cumsum(stays.pmf, axis=1), 0.0), admissions.mean(axis=0)
    opening = np.mean(usual[:7] * np.exp(-growth * np.arange(len(usual[:7]))))
    earlier = left_over(opening, np.asarray(growth), staying, steps)[:, first:]
    expected = convolved(usual, staying)[:, first:] + earlier

    smooth = ndimage.gaussian_filter1d(admissions.astype(float), _SMOOTH_DAYS, mode="nearest")
    of_smooth = convolved(smooth.mean(axis=0), staying)[:, first:] + earlier

    def drawn(chosen: np.ndarray | int, unlisted: float = 0.0, own: np.ndarray | slice = slice(None)) -> np.ndarray:
        beds = convolved(admissions[own] + unlisted * smooth[own], staying[chosen])[:, first:]
        return np.log(beds + (1 + unlisted) * earlier[chosen] + _OFFSET)

    if seen is None:
        chosen = np.asarray(rng.choice(len(staying), count, p=stays.chance))
        typical = int(np.argmax(stays.chance))
        root = _root(_discharges(usual, staying[typical], earlier[typical], expected[typical], first)[0])
        return _beds(drawn(chosen) + rng.standard_normal((count, len(root))) @ root.T), chosen, 1.0

    at, logs = seen[0], np.log(seen[1] + _OFFSET)
    residuals = {part: logs - np.log((expected + part * of_smooth)[:, at] + _OFFSET) for part in priors.BED_UNLISTED}
    typical = int(np.argmax(np.log(stays.chance) - np.mean(residuals[0.0] ** 2, axis=1) / _ROUGH_FIT**2))
    level = np.interp(np.arange(steps - first), at, (seen[1] + 1) / (expected[typical, at] + 1)) * expected[typical]
    discharges, unlisted = _discharges(usual, staying[typical], earlier[typical], expected[typical], first)
    unsure = np.cov(drawn(typical), rowvar=False)
    grid = priors.BED_RATIO_SDS, priors.BED_DRIFTS, priors.BED_NOISES, priors.BED_UNLISTED
    noises = [Noise(*own) for own in itertools.product(*grid)]
    weight = level / (level + _OFFSET)

    def covariance(noise: Noise, where: np.ndarray) -> Covariance:
        relative = noise.ratio**2 + noise.drift**2 * np.minimum.outer(where, where)
        relative += noise.weekday**2 * (np.subtract.outer(where, where) % 7 == 0)
        patients = (discharges + noise.unlisted * unlisted)[np.ix_(where, where)]
        return patients + relative * np.outer(weight[where], weight[where])

    def factor(noise: Noise) -> np.ndarray:
        daily = np.diag((noise.daily * weight[at]) ** 2 + 1 / 12 / (level[at] + _OFFSET) ** 2)
        return linalg.cholesky(covariance(noise, at) + unsure[np.ix_(at, at)] + daily, lower=True)

    scores = []
    for noise in noises:
        white = linalg.solve_triangular(root := factor(noise), residuals[noise.unlisted].T, lower=True)
        scores.append(np.log(priors.BED_RATIO_SDS[noise.ratio]) - np.log(np.diag(root)).sum() - np.sum(white**2, 0) / 2)
    chances = special.softmax(np.array(scores) + np.log(stays.chance)).ravel()
    kinds, chosen = np.divmod(rng.choice(len(chances), count, p=chances), len(staying))
    draws, every = np.empty((count, steps - first)), np.arange(steps - first)
    for kind in np.unique(kinds):
        own, noise = np.flatnonzero(kinds == kind), noises[kind]
        whole = covariance(noise, every)
        prior = drawn(chosen[own], noise.unlisted, own) + rng.standard_normal((len(own), len(every))) @ _root(whole).T
        daily, again = noise.daily * weight * rng.standard_normal((2, *prior.shape))
        pull = linalg.cho_solve((factor(noise), True), (logs - (prior + daily)[:, at]).T)
        draws[own] = prior + ((whole + unsure)[:, at] @ pull).T + again
    ratio = (seen[1].sum() + _OFFSET) / (np.median(expected[:, at].sum(axis=1)[chosen]) + _OFFSET)
    return _beds(draws), chosen, float(ratio)


def _discharges(
    admissions: np.ndarray, staying: np.ndarray, earlier: np.ndarray, expected: np.ndarray, first: int
) -> tuple[Covariance, Covariance]:
    """Of the log of the beds in use: from who happens to stay, and from not knowing how many came before the data.

    The second is what as many patients again would add, if their admissions were not known.
    """
    lags = np.subtract.outer(np.arange(first, len(admissions)), np.arange(len(admissions)))
    still = np.append(staying, 0.0)[np.clip(lags, 0, len(staying))] * (lags >= 0)
    both = np.tril((still * admissions) @ (lags >= 0).T)  # admitted by the earlier day, and still in on the later
    poisson = both + np.tril(both, -1).T + np.minimum.outer(earlier, earlier)
    scale = np.outer(expected + _OFFSET, expected + _OFFSET)
    return (poisson - (still * admissions) @ still.T + np.outer(earlier, earlier)) / scale, poisson / scale


def _root(covariance: Covariance) -> Covariance:
    return linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)), lower=True)


def _beds(logs: np.ndarray) -> np.ndarray:
    return np.maximum(np.round(np.exp(logs) - _OFFSET), 0.0)
