"""The integral over the outer parameters, by adaptive importance sampling of the Laplace marginal.

Slices along each coordinate find the posterior and give the first proposals; later ones are fitted to the weighted
points so far. Every point is weighted against the mixture of all proposals, so none is wasted.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from rtjax.errors import InferenceError
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.gaussian import Guide, Path
from rtjax.inference.laplace.proposals import Kernels, Product, Slice
from rtjax.inference.weights import effective

_ROUND = 32
_MOST_ROUNDS = 16
_MOST_SWEEPS = 8
_SEARCH_POINTS = 20


class Nodes(NamedTuple):
    """Weighted values of the outer parameters, each with its Gaussian approximation about one common path."""

    points: np.ndarray  # (node, outer)
    log_weights: np.ndarray  # their mean is the approximation's evidence
    guides: list[Guide]
    path: Path
    proposals: tuple[Product | Kernels, ...] = ()

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)

    @property
    def effective(self) -> float:
        return effective(self.log_weights)


def integrate(conditional: Conditional, rng: np.random.Generator, wanted: int) -> Nodes:
    """Add rounds of nodes until ``wanted`` of them are effective."""
    searched = np.array(conditional.form.searched, bool)
    centre, path, first = _locate(conditional, searched)
    if not searched.size:
        guide = conditional.guide(centre, path)
        return Nodes(centre[None], np.array([_height(guide)]), [guide], path)

    points, guides = np.empty((0, len(centre))), []
    proposals: list[Product | Kernels] = []
    for round_ in range(_MOST_ROUNDS):
        if round_ < len(first):
            proposals.append(first[round_])
        uniform = qmc.Sobol(len(centre) + 1, rng=rng).random(_ROUND)
        new = proposals[-1].draw(np.clip(uniform, 1e-6, 1 - 1e-6))
        points = np.vstack([points, new])
        guides += [conditional.guide(point, path) for point in new]
        mixture = np.mean([proposal.density(points) for proposal in proposals], axis=0)
        heights = np.array([_height(guide) for guide in guides])
        nodes = Nodes(points, heights - np.log(mixture), guides, path, tuple(proposals))
        if round_ + 1 >= len(first):
            if nodes.effective >= wanted:
                break
            proposals.append(Kernels.around(points, nodes.weights, searched))
    return nodes


def _height(guide: Guide) -> float:
    value = float(guide.log_marginal)
    return value if np.isfinite(value) else -1e300


def _locate(conditional: Conditional, searched: np.ndarray) -> tuple[np.ndarray, Path, list[Product]]:
    """Climb coordinate by coordinate. Gives the top, the mode there, and two first proposals."""
    grid = special.ndtri((np.arange(_SEARCH_POINTS) + 0.5) / _SEARCH_POINTS)
    outer, inner = conditional.prior_quantiles(np.concatenate([[0.0, 0.5], grid]))
    centre, widths = outer[0].copy(), np.abs(outer[1] - outer[0])
    path = conditional.mode(centre, conditional.first_path(centre, inner[0]), far=True, tolerance=1.0)
    height = _height(conditional.guide(centre, path))
    if height <= -1e300:
        raise InferenceError("The Gaussian approximation does not exist for this model. Try the engine pmmh or nuts.")

    def sweep(centre: np.ndarray, indices: np.ndarray, search_from: Callable[[int], np.ndarray]) -> dict[int, Slice]:
        """Slices along ``indices`` in turn, each of which moves ``centre`` to its peak."""

        def along(index: int, value: float) -> float:
            return _height(conditional.guide(np.where(np.arange(len(centre)) == index, value, centre), path))

        slices = {}
        for index in indices.tolist():
            first = search_from(index) if searched[index] else centre[index] + widths[index] * np.array([-1, 0, 1])
            one = slices[index] = Slice.explore(partial(along, index), first, searched=searched[index])
            centre[index], widths[index] = one.peak, np.ptp(one.quantile(np.array([0.06, 0.94]))) / 2
        return slices

    def search_from(index: int) -> np.ndarray:
        return sweeps[0][index].quantile(special.ndtr(np.linspace(-2.2, 2.2, 9))) if sweeps else outer[2:, index]

    sweeps: list[dict[int, Slice]] = []
    for _ in range(_MOST_SWEEPS):
        sweeps.append(sweep(centre, np.argsort(searched, kind="stable"), search_from))
        path = conditional.mode(centre, path)
        height, before = _height(conditional.guide(centre, path)), height
        if len(sweeps) >= 2 and abs(height - before) < 4.0:
            break
    if searched.any():
        # Away from its peak, a searched coordinate has a wide floor on which the others take other values: without
        # a sharp change, Rt must be rougher. That floor holds little density but real mass, so it gets a proposal.
        floor = centre.copy()
        flat = {index: Slice.between(outer[2:, index]) for index in np.flatnonzero(searched).tolist()}
        for index in flat:
            floor[index] = outer[2 + np.argsort(sweeps[0][index].density(outer[2:, index]))[_SEARCH_POINTS // 3], index]
        sweeps[-2] = flat | sweep(floor, np.flatnonzero(~searched), search_from)
    return centre, path, [Product([slices[index] for index in range(len(centre))]) for slices in sweeps[-2:]]
