"""What one region's data say of its coefficients, as a normal likelihood."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from rtjax.inference.laplace import importance
from rtjax.inference.laplace.conditional import LANES, NODES, Conditional, stacked
from rtjax.inference.laplace.gaussian import Path
from rtjax.inference.laplace.search import Search
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.regions import Coefficients, Region, bound_of, problem_of

_FAINT = 1e-4  # information, beside the prior's, that is not worth carrying
_WORST_SPREAD = 4.0  # of the log ratios for each 100 days, beyond which the approximation says little of the posterior


class Message(NamedTuple):
    """The data are as if ``values`` were ``rows`` times the coefficients, plus standard normal noise."""

    rows: np.ndarray
    values: np.ndarray
    trusted: bool
    mode: tuple[np.ndarray, Path]  # the outer parameters and the path, from which the next message starts


def message_of(job: tuple[Region, Hierarchy, Coefficients, Message | None]) -> Message:
    """The Laplace approximation under a prior, divided by that prior. The region's noise is taken at its mode."""
    region, hierarchy, prior, earlier = job
    problem, rng = problem_of(region, bound_of(region, hierarchy), hierarchy, prior), np.random.default_rng(0)
    with jax.enable_x64(True):
        conditional = Conditional.of(problem)
        top = Search(conditional, earlier.mode if earlier else None).top
        nodes, white = stacked([top] * NODES), conditional.white(rng, NODES, LANES)
        halfway = conditional.having(power=0.6)
        ratios = importance.log_ratios(halfway, nodes, white, halfway.run(nodes, white, forecast=False).log_joint)
    trusted = importance.spread(ratios) < _WORST_SPREAD * np.sqrt(max(problem.fitted_steps / 100, 1))

    # In the coordinates in which the prior is standard normal, each direction's precision is 1 plus the data's.
    whiten = linalg.solve_triangular(prior.root, np.eye(hierarchy.size), lower=True)
    directions, sds, _ = np.linalg.svd(whiten @ top.feedback.factor[: hierarchy.size], full_matrices=False)
    information = sds**-2.0 - 1
    informed = information > _FAINT
    root, rows = np.sqrt(information[informed]), (directions.T @ whiten)[informed]
    moved = rows @ ((top.path.inner + top.feedback.shift)[: hierarchy.size] - prior.mean)
    return Message(root[:, None] * rows, root * (rows @ prior.mean) + moved * (root + 1 / root), bool(trusted), top[:2])
