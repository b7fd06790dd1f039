"""How much room the table of nodes gets, and its reuse from one fit to the next."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.nodes import Nodes, Target
from rtjax.inference.laplace.outer import Rounds
from rtjax.inference.laplace.search import most_requests
from rtjax.statespace.protocol import Problem

_LENGTHS = 384, 768, 1536  # few, so that most series share compiled code; the steps beyond the data cost little
_SMALL_STEP = 1200  # bytes for a node's step. A model that needs more gets no more steps than it must have.
_MOST_SPARE_BYTES = 180e6

_spare: list[tuple[object, Nodes]] = []
_lock = threading.Lock()


def padded(problem: Problem) -> Target:
    """On the device, with one of a few lengths."""
    length = problem.length
    if not problem.keeps_length and Nodes.bytes_a_step(Target.of(problem).form) <= _SMALL_STEP:
        length = next((room for room in _LENGTHS if room >= length), length)
    return jax.device_put(Target.of(problem.padded(length)))


@kernel
def table(target: Target, rounds: Rounds) -> Nodes:
    return Nodes.empty(target, max(rounds.size * rounds.kept, most_requests(target.form)))


@contextmanager
def borrowed(target: Target, rounds: Rounds) -> Iterator[list[Nodes]]:
    """A list with a table, whose contents mean nothing. What is in the list at the end is kept for the next fit.

    To map and clear new memory would take a tenth of a fit's time.
    """
    kind = target.form, target.length, rounds, target.steps.sharding
    with _lock:
        held = [_spare.pop(index)[1] for index in [i for i, (own, _) in enumerate(_spare) if own == kind][:1]]
    held = held or [table(target, rounds)]
    yield held
    with _lock:
        _spare.extend((kind, nodes) for nodes in held)
        while sum(leaf.nbytes for _, nodes in _spare for leaf in jax.tree.leaves(nodes)) > _MOST_SPARE_BYTES:
            del _spare[0]
