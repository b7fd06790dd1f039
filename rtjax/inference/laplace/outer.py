"""The integral over the outer parameters, by adaptive importance sampling of the Laplace marginal.

Slices along each coordinate find the posterior and give the first proposals; later ones are fitted to the weighted
points so far. Every point is weighted against the mixture of all proposals, so none is wasted.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from rtjax.errors import InferenceError
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.gaussian import Guide, Path
from rtjax.inference.laplace.proposals import Kernels, Product, Slice

_ROUND = 32
_MOST_ROUNDS = 16
_SEARCH_POINTS = 20


class Nodes(NamedTuple):
    """Weighted values of the outer parameters, each with its Gaussian approximation about one common path."""

    points: np.ndarray  # (node, outer)
    log_weights: np.ndarray  # their mean is the approximation's evidence
    guides: list[Guide]
    path: Path

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))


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
        nodes = Nodes(points, np.array([_height(guide) for guide in guides]) - np.log(mixture), guides, path)
        if round_ + 1 >= len(first):
            if nodes.effective >= wanted:
                break
            proposals.append(Kernels.around(points, nodes.weights, searched))
    return nodes


def _height(guide: Guide) -> float:
    value = float(guide.log_marginal)
    return value if np.isfinite(value) else -1e300


def _locate(conditional: Conditional, searched: np.ndarray) -> tuple[np.ndarray, Path, list[Product]]:
    """Climb coordinate by coordinate. Gives the top, the mode there, and the slices of the last two sweeps."""
    grid = special.ndtri((np.arange(_SEARCH_POINTS) + 0.5) / _SEARCH_POINTS)
    outer, inner = conditional.prior_quantiles(np.concatenate([[0.0, 0.5], grid]))
    centre, widths = outer[0].copy(), np.abs(outer[1] - outer[0])
    path = conditional.mode(centre, conditional.first_path(centre, inner[0]), far=True, tolerance=1.0)
    height = _height(conditional.guide(centre, path))
    if height <= -1e300:
        raise InferenceError("The Gaussian approximation does not exist for this model. Try the engine pmmh or nuts.")

    def along(index: int, value: float) -> float:
        return _height(conditional.guide(np.where(np.arange(len(centre)) == index, value, centre), path))

    sweeps: list[Product] = []
    while len(sweeps) < 8 and searched.size:
        slices = {}
        for index in np.argsort(searched, kind="stable").tolist():
            if not searched[index]:
                first = centre[index] + widths[index] * np.array([-1, 0, 1])
            elif sweeps:
                first = sweeps[0].slices[index].quantile(special.ndtr(np.linspace(-2.2, 2.2, 9)))
            else:
                first = outer[2:, index]
            one = slices[index] = Slice.explore(partial(along, index), first, searched=searched[index])
            centre[index], widths[index] = one.peak, np.ptp(one.quantile(np.array([0.06, 0.94]))) / 2
        sweeps.append(Product([slices[index] for index in range(len(centre))]))
        path = conditional.mode(centre, path)
        height, before = _height(conditional.guide(centre, path)), height
        if len(sweeps) >= 2 and abs(height - before) < 4.0:
            break
    return centre, conditional.mode(centre, path) if not sweeps else path, sweeps[-2:]
