"""Find the posterior of the outer parameters, one coordinate at a time, and make the first proposals from that."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import interpolate, special

from rtjax.errors import InferenceError
from rtjax.inference.laplace.conditional import IMPOSSIBLE, SCORES, Conditional, height
from rtjax.inference.laplace.gaussian import Path
from rtjax.inference.laplace.proposals import Histogram, Proposal
from rtjax.inference.laplace.rollout import Node

_FLATTEN = 0.7  # a slice is narrower than the marginal that it stands for
_FLOOR_WIDTH = 1.5
_MOST_SWEEPS = 5
_CELLS = 8  # of a histogram, between two scanned values
_NEGLIGIBLE = 12.0  # log units below the top
_PROMISING = 0.15  # the least gain of a peak that is worth trying with others
_PRICE = 1.5  # in height, of standing on a narrow peak and not on the wide floor


class Search:
    """A climb from ``start``, or from the middle of the prior. ``top`` is the best node so far, at its own mode."""

    def __init__(self, conditional: Conditional, start: tuple[np.ndarray, Path] | None = None) -> None:
        self.conditional, self.searched = conditional, conditional.form.searched
        self.quantiles, inner = conditional.prior_quantiles()
        middle, model = len(SCORES) // 2, conditional.setting.model
        centre = self.quantiles[middle]
        self.prior_sds = np.abs(self.quantiles[np.searchsorted(SCORES, 1.0)] - centre)
        self.means, self.sds = centre.copy(), 0.5 * self.prior_sds
        self._tempting: dict[int, tuple[Node, float]] = {}
        if start is not None:
            self.top, self.means = conditional.mode(*start, tolerance=0.2), start[0].copy()
            self._sweep()
            return
        easier = model.starting_form() if hasattr(model, "starting_form") else None
        if easier is not None:
            self.conditional = conditional.having(model=easier)
        path = self.conditional.first_path(centre, inner[middle])
        self.top = self.conditional.mode(centre, path, far=True, tolerance=1.0)
        if height(self.top) <= IMPOSSIBLE:
            raise InferenceError("The Gaussian approximation does not exist for this model. Try the engine pmmh.")
        for _ in range(_MOST_SWEEPS):
            if self._sweep() < 15:
                break
        if self.conditional is not conditional:
            self.conditional, self.top = conditional, conditional.mode(self.top.outer, self.top.path)

    def proposals(self) -> list[Proposal]:
        """Climb to the top. One proposal is for the peaks of the searched coordinates, one for the floor around them.

        The floor holds little density but real mass, and the other coordinates take other values on it.
        """
        indices, smooth = np.flatnonzero(self.searched).tolist(), ~self.searched
        found: list[Proposal] = []
        leapt = False
        for _ in range(_MOST_SWEEPS):
            before, floor = height(self.top), (self.means[smooth], _FLOOR_WIDTH * self.sds[smooth])
            scans = self._scans(indices)
            if not found:
                found.append(Proposal.of(self.searched, [one.mixed(one.prior, 0.4) for one in scans], *floor))
            self._sweep()
            if height(self.top) - before < 4.0 and not leapt:
                leapt = True
                for node, price in [*self._tempting.values(), *self._together(dict(zip(indices, scans, strict=True)))]:
                    self._leap(node, price)
            if height(self.top) - before < 4.0:
                break
        last = [one.mixed(first.mass, 0.15) for one, first in zip(scans, found[0].histograms, strict=True)]
        return [*found, Proposal.of(self.searched, last, self.means[smooth], self.sds[smooth])]

    def _sweep(self) -> float:
        """Move each smooth coordinate to the peak of its slice. Gives the height gained."""
        start, centre = self.top, self.top.outer.copy()
        for index in np.flatnonzero(~self.searched).tolist():

            def along(value: float, index: int = index) -> float:
                return height(self.conditional.node(_with(centre, index, value), start.path))

            reach = 2.5 * self.prior_sds[index]
            centre[index], self.means[index], self.sds[index] = slice_of(along, centre[index], self.sds[index], reach)
        # The slices trust one linearisation, which can promise what the model does not keep.
        for part in (1.0, 0.4):
            tried = self._mode(start.outer + part * (centre - start.outer), start)
            if height(tried) > height(start) - 1:
                self.top = tried
                break
        self.means += self.top.outer - centre
        return height(self.top) - height(start)

    def _leap(self, node: Node, price: float) -> None:
        """Climb from another start, and stay there if that gains more height than ``price``."""
        start = self.top, self.means.copy(), self.sds.copy()
        self.top = self._mode(node.outer, node)
        for _ in range(3):
            if self._sweep() < 1.0:
                break
        if height(self.top) < height(start[0]) + price:
            self.top, self.means, self.sds = start

    def _together(self, scans: dict[int, Histogram]) -> Iterator[tuple[Node, float]]:
        """A start with the interchangeable coordinates that have not moved on their scan's highest peaks, if any.

        Several sharp changes can explain the data far better than a rough Rt does, though no single one of them helps.
        """
        middle = self.quantiles[len(SCORES) // 2]
        idle = [index for index in self.conditional.form.interchangeable if self.top.outer[index] == middle[index]]
        if len(idle) < 2:
            return
        scan = scans[idle[0]]
        centres, gain = (scan.edges[1:] + scan.edges[:-1]) / 2, np.log(scan.mass / scan.prior)
        least = np.interp(middle[idle[0]], centres, gain) + _PROMISING
        peaks = highest_peaks(gain, least, _CELLS)[: len(idle)]
        if len(peaks) > 1:
            outer = self.top.outer.copy()
            outer[idle[: len(peaks)]] = centres[peaks]
            yield self.top._replace(outer=outer), _PRICE * len(peaks)

    def _mode(self, outer: np.ndarray, start: Node) -> Node:
        try:
            return self.conditional.mode(outer, start.path, tolerance=0.2)
        except InferenceError:
            return self.conditional.node(outer, start.path)

    def _scans(self, indices: list[int]) -> list[Histogram]:
        scans: list[Histogram] = []
        alike = self.conditional.form.interchangeable
        for index in indices:
            repeats = index in alike[1:] and self.top.outer[index] == self.top.outer[index - 1]
            scans.append(scans[-1] if repeats else self._scan(index))
        return scans

    def _elsewhere(self, index: int, value: float) -> bool:
        """Whether the end of a scan has a high mode that a step or two from the top's path would not find."""
        if index in self.conditional.form.interchangeable:
            return False
        outer = _with(self.top.outer, index, value)
        near = height(self.conditional.node(outer, self.top.path))
        return height(self._mode(outer, self.top)) > max(near + 2, height(self.top) - _NEGLIGIBLE)

    def _scan(self, index: int) -> Histogram:
        """Try a searched coordinate over its whole prior, more closely near its peaks, and move it to a clear one."""
        top, values = self.top, self.quantiles[:, index]
        scores = np.unique(np.clip(special.ndtri(self.conditional.form.scans[index]), SCORES[1], SCORES[-2]))
        knots = np.concatenate([SCORES[:1], scores, SCORES[-1:]])
        edges = np.interp(np.arange(_CELLS * (len(knots) - 1) + 1) / _CELLS, np.arange(len(knots)), knots)
        prior = np.diff(special.ndtr(edges))
        middles, edges = (edges[1:] + edges[:-1]) / 2, np.interp(edges, SCORES, values)
        log_prior = np.log(prior / np.diff(edges))

        found: dict[float, Node] = {}
        current = float(np.interp(top.outer[index], values, SCORES))
        if np.abs(scores - current).min() > 1e-3:
            scores = np.append(scores, current)
        far = self._elsewhere(index, np.interp(scores[0], SCORES, values))
        for _ in range(4):
            tried = [_with(top.outer, index, np.interp(score, SCORES, values)) for score in scores]
            if far:
                nodes = [self._mode(outer, top) for outer in tried]
            else:
                nodes = self.conditional.nodes(tried, top.path)
                nodes = self.conditional.refined(nodes, height(top) - _NEGLIGIBLE)[0]
            found |= zip(scores.tolist(), nodes, strict=True)
            x = np.array(sorted(found))
            heights = np.array([height(found[score]) for score in x]) - np.interp(x, middles, log_prior)
            drop = np.minimum(heights.max() - heights, 1e3)
            steep = (np.minimum(drop[:-1], drop[1:]) < 1.5) & (np.abs(np.diff(drop)) > 2.5)
            if not len(scores := (x[:-1] + np.diff(x) / 2)[steep][:4]):
                break
        mass = prior * np.exp(-interpolate.PchipInterpolator(x, drop)(np.clip(middles, x[0], x[-1])))
        # A value that the data favour is no place to stand if the prior all but rules it out.
        gain = np.minimum(np.log(np.interp(x, middles, mass / mass.sum() / prior) + 1e-300), 700)
        near = np.abs(np.arange(len(mass)) - np.searchsorted(middles, x[np.argmax(gain)])) <= 2 * _CELLS
        best = found[x[np.argmax(gain)]]
        self._tempting.pop(index, None)
        if gain.max() > np.interp(current, x, gain) + 1.0:
            if mass[near].sum() > 0.1 * mass.sum():
                self.top = self._mode(best.outer, best)
            elif index not in self.conditional.form.interchangeable:
                self._tempting[index] = best, 0.0
        even = np.full(len(mass), 1 / len(mass))
        return Histogram(edges, mass / mass.sum(), prior / prior.sum()).mixed(even, 0.03)


def _with(outer: np.ndarray, index: int, value: float) -> np.ndarray:
    return np.where(np.arange(len(outer)) == index, value, outer)


def slice_of(
    log_density: Callable[[float], float], centre: float, width: float, reach: float
) -> tuple[float, float, float]:
    """The peak, mean and sd of a density with one peak, a little widened.

    It is evaluated about ``centre``, then outwards until it has fallen or ``reach`` is passed, and where it is steep.
    """
    found = {float(x): log_density(x) for x in centre + 1.2 * width * np.array([-1, 0, 1])}
    for _ in range(10):
        x = np.array(sorted(found))
        drop = np.minimum(max(found.values()) - np.array([found[point] for point in x]), 1e3)
        gaps = np.diff(x)
        steep = (np.minimum(drop[:-1], drop[1:]) < 1.5) & (np.abs(np.diff(drop)) > 6.0)
        end = np.where(np.abs(x[[0, -1]] - centre) < reach, drop[[0, -1]], np.inf)
        if end.min() < 0.7:
            point = x[0] - 1.5 * gaps[0] if end[0] < end[1] else x[-1] + 1.5 * gaps[-1]
        elif steep.any():
            widest = np.argmax(gaps * steep)
            point = x[widest] + gaps[widest] / 2
        else:
            break
        found[float(point)] = log_density(point)
    x = np.array(sorted(found))
    drop = np.minimum(max(found.values()) - np.array([found[point] for point in x]), 1e3)
    beyond = 3.0 * np.array([x[1] - x[0], x[-1] - x[-2]])
    knots = np.concatenate([[x[0] - beyond[0]], x, [x[-1] + beyond[1]]])
    grid = np.interp(np.linspace(0, len(knots) - 1, 16 * len(knots)), np.arange(len(knots)), knots)
    outside = np.maximum((x[0] - grid) / beyond[0], 0) + np.maximum((grid - x[-1]) / beyond[1], 0)
    heights = -interpolate.Akima1DInterpolator(x, drop)(np.clip(grid, x[0], x[-1])) - 8.0 * outside
    weights = special.softmax(_FLATTEN * heights + np.log(np.gradient(grid)))
    mean = weights @ grid
    return float(grid[np.argmax(heights)]), float(mean), float(np.sqrt(weights @ (grid - mean) ** 2))


def highest_peaks(values: np.ndarray, least: float, distance: int) -> list[int]:
    """As ``scipy.signal.find_peaks``, which is slow to import, but with the highest first."""
    turns = np.flatnonzero(np.diff(values))
    rises = np.diff(values)[turns] > 0
    tops = ((turns[:-1] + 1 + turns[1:]) // 2)[rises[:-1] & ~rises[1:]]  # the middle of a flat one
    peaks: list[int] = []
    for top in tops[np.argsort(-values[tops])]:
        if values[top] >= least and all(abs(top - peak) >= distance for peak in peaks):
            peaks.append(int(top))
    return peaks
