"""A whole fit by a Gaussian filter, on the device: the parameters, the filtering, the draws and the checks."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.inference.gaussian import draws, saved, tape
from rtjax.inference.gaussian.checks import Checks, checked
from rtjax.inference.gaussian.draws import Faults
from rtjax.inference.gaussian.parameters import NODES, Integral, integrate
from rtjax.inference.gaussian.system import Records, System, Task, over_models, with_variants
from rtjax.inference.outcomes import Draw, Outcome
from rtjax.inference.pace import Pace
from rtjax.inference.parallel import chore, stepping
from rtjax.statespace.parameters import constrain
from rtjax.statespace.randomness import branch

_GROUP = 20  # nodes whose tapes are in memory together
_NO_EVIDENCE: Any = np.float64(np.nan)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Wanted:
    draws: int
    forecast: bool
    """False spares compiling it."""


class Details(NamedTuple):
    checks: Checks
    system: System
    integral: Integral | None = None
    """For a model with static parameters. The other fields are for one without."""
    filtering: tape.Filtering | None = None
    variants: dict[str, jax.Array] | None = None
    """By output: (variant, day)."""


def outcome(task: Task, roomy: Task, key: jax.Array, wanted: Wanted, pace: Pace, state: saved.State) -> Outcome:
    """``roomy`` is ``task`` with as much padding or more. The loops take it, as they spend no time on padding."""
    if task.system.flat.parameters:
        integral = integrate(roomy, key, pace)
        given = task, wanted, integral.nodes, key
        draw, faults, surprise = pace.parts("Filtering", _at_nodes, given, NODES // _GROUP)
        checks, passed = _checked(task, faults, surprise[-1], integral)
        draw = jax.tree.map(lambda leaf: leaf[None, : wanted.draws], draw)
        return Outcome(draw, _NO_EVIDENCE, passed, Details(checks, task.system, integral))
    filtering = tape.unfiltered(roomy)
    filtering = pace.loop(tape.FILTERING, roomy, saved.restored(roomy, filtering, state) if state else filtering)
    draw, checks, passed, variants = _from_tapes(task, wanted, filtering.tapes.records, key)
    return Outcome(draw, _NO_EVIDENCE, passed, Details(checks, task.system, None, filtering, variants))


@stepping
def _at_nodes(given: tuple[Task, Wanted, jax.Array, jax.Array], group: jax.Array) -> tuple[Draw, Faults, jax.Array]:
    """The draws at a group of nodes, one node after another; and each node's faults and surprises."""
    task, wanted, nodes, key = given
    count = -(-wanted.draws // NODES)

    def one(node: jax.Array) -> tuple[Draw, Faults, jax.Array]:
        theta, own = nodes[node], branch(key, 1 + node)
        records = tape.whole_tape(task, theta).records
        draw, faults = draws.drawn(task, theta, records, own, count, wanted.forecast)
        named = constrain(task.model.prior, theta).named
        parameters = {name: jnp.broadcast_to(value, (count, *jnp.shape(value))) for name, value in named.items()}
        return draw._replace(parameters=parameters), faults, records["surprise"]

    draw, faults, surprise = jax.vmap(one)(group * _GROUP + jnp.arange(_GROUP))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), draw), faults, surprise


@stepping
def _from_tapes(task: Task, wanted: Wanted, records: Records, key: jax.Array) -> tuple:
    """From the ``records`` by (model, day)."""
    records = jax.tree.map(lambda leaf: leaf[:, : task.length], records)
    main, others = (jax.tree.map(partial(_taken, part), records) for part in (0, slice(1, None)))
    draw, faults = draws.drawn(task, jnp.zeros(0), main, key, wanted.draws, wanted.forecast)
    variants = with_variants(task.model)[1:]
    estimates = over_models(draws.estimate, task, variants, others) if variants else None
    faults = Faults(jax.vmap(draws.broken_days)(records), faults.excluded[None])
    return jax.tree.map(partial(_taken, None), draw), *_checked(task, faults, main["surprise"], None), estimates


@chore
def _checked(task: Task, faults: Faults, surprise: jax.Array, integral: Integral | None) -> tuple[Checks, jax.Array]:
    checks = checked(task, faults, surprise, integral)
    return checks, checks.passed


def _taken(part: int | slice | None, leaf: jax.Array) -> jax.Array:
    return leaf[part]
