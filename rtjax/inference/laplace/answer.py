"""What either way of drawing hands back to the engine."""

from typing import Any, NamedTuple

import numpy as np

from rtjax.errors import Notice
from rtjax.inference.laplace.rollout import Draw


class Answer(NamedTuple):
    draw: Draw
    """By (chain, draw)."""
    evidence: tuple[float, float] | str
    """Its logarithm and standard error, or why there is none."""
    diagnostics: dict[str, Any]
    notices: tuple[Notice, ...] = ()


def effective_nodes(nodes: np.ndarray) -> float:
    """From the node of each draw: the number of equally used nodes that they are worth."""
    return float(nodes.size**2 / np.sum(np.bincount(nodes.ravel()) ** 2))
