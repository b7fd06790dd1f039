"""What one region's data say of its coefficients, as a normal likelihood."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from rtjax.errors import InferenceError
from rtjax.inference.laplace import Laplace, workspace
from rtjax.inference.laplace.fitting import approximation
from rtjax.inference.laplace.nodes import Path
from rtjax.inference.laplace.outer import Goal, Rounds
from rtjax.inference.laplace.reporting import NO_APPROXIMATION
from rtjax.inference.outcomes import key_of
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.regions import Coefficients, Region, bound_of, problem_of

_FAINT = 1e-4  # information, beside the prior's, that is not worth carrying
_SHOWN = 0.5  # the share of a direction that some one message must cover
_WORST_SPREAD = 4.0  # of the log ratios for each 100 days, beyond which the approximation says little of the posterior


class Message(NamedTuple):
    """The data are as if ``values`` were ``rows`` times the coefficients, plus standard normal noise."""

    rows: np.ndarray
    values: np.ndarray
    trusted: bool
    mode: tuple[np.ndarray, Path]  # the outer parameters and the path, from which the next message starts
    centre: np.ndarray  # the coefficients about which the model was linearised


def message_of(job: tuple[Region, Hierarchy, Coefficients, Message | None]) -> Message:
    """The Laplace approximation under a prior, divided by that prior. The region's noise is taken at its mode."""
    region, hierarchy, prior, earlier = job
    problem = problem_of(region, bound_of(region, hierarchy), hierarchy, prior)
    # With the engine's own sizes, so that the region's fit needs no other compiled code.
    engine = region.plan.engine if isinstance(region.plan.engine, Laplace) else Laplace()
    with jax.enable_x64(True):
        target = workspace.padded(problem)
        with workspace.borrowed(target, rounds := Rounds.of(target, engine.nodes)) as table:
            sizes, start = (rounds, Goal.of(rounds, engine.nodes, engine.draws), engine.draws), earlier and earlier.mode
            found = approximation(key_of(0), target, table.pop(), *sizes, trial=True, brief=True, start=start)
            table.append(found.nodes)
            top, spreads = jax.device_get((found.explored.search.top, found.weighed.spreads))
            inner, shift, factor = (
                np.array(each)[0] for each in (found.nodes.path.inner, found.nodes.shift, found.nodes.factor)
            )
    if top.log_marginal == -np.inf:
        raise InferenceError(NO_APPROXIMATION)
    trusted = spreads[1] < _WORST_SPREAD * np.sqrt(max(problem.fitted_steps / 100, 1))

    # In the coordinates in which the prior is standard normal, each direction's precision is 1 plus the data's.
    whiten = linalg.solve_triangular(prior.root, np.eye(hierarchy.size), lower=True)
    directions, sds, _ = np.linalg.svd(whiten @ factor[: hierarchy.size], full_matrices=False)
    information = sds**-2.0 - 1
    informed = information > _FAINT
    root, rows = np.sqrt(information[informed]), (directions.T @ whiten)[informed]
    moved = rows @ ((inner + shift)[: hierarchy.size] - prior.mean)
    return Message(
        root[:, None] * rows,
        root * (rows @ prior.mean) + moved * (root + 1 / root),
        bool(trusted),
        top[:2],
        inner[: hierarchy.size],
    )


def in_common(messages: Mapping[str, Message], root: np.ndarray) -> dict[str, Message]:
    """Without the directions that no region's data show, such as a swing of Rt within one weekly row.

    Each region is linearised about its own path, so each message leans a little into those directions, by as much as
    the region differs from the others. A huge shared swing would then seem to explain all their differences. Directions
    are compared where a prior with this Cholesky ``root`` is standard normal.
    """
    if not messages:
        return {}
    spans = [np.linalg.qr((own.rows @ root).T)[0] for own in messages.values()]
    directions = np.linalg.eigh(sum(span @ span.T for span in spans))[1]
    shown = np.max([np.sum((span.T @ directions) ** 2, axis=0) for span in spans], axis=0) > _SHOWN
    unseen = root @ directions[:, ~shown] @ np.linalg.solve(root.T, directions[:, ~shown]).T
    return {
        name: own._replace(rows=own.rows - own.rows @ unseen, values=own.values - own.rows @ unseen @ own.centre)
        for name, own in messages.items()
    }
