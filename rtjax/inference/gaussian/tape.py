"""Runs a filter over the days that it has not seen yet, and keeps what it needs to go on later."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rtjax.inference.gaussian.system import Arrays, System, filter_steps, first_belief
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel, pad

BLOCK = 16  # days for each call of the kernel: one compilation serves every length, and an update
KEPT = 8  # beliefs that are saved, so that a change in the last week needs no fresh start


class Tape(NamedTuple):
    marks: np.ndarray
    """For each day: a hash of the filter, the model and all data up to that day."""
    records: Arrays
    """For each day: what ``System.condense`` kept, with ``log_likelihood`` and ``surprise``."""
    beliefs: Arrays
    """At the end of each of the last few days."""

    def to_state(self, label: str) -> Arrays:
        """As part of ``Posterior.state``."""
        parts = {"record": self.records, "belief": self.beliefs}
        arrays = {f"{label}.{kind}.{name}": array for kind, part in parts.items() for name, array in part.items()}
        return arrays | {f"{label}.marks": self.marks}

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray], label: str) -> "Tape":
        """An empty tape if the state has none of that label."""

        def part(prefix: str) -> Arrays:
            return {name.removeprefix(prefix): array for name, array in state.items() if name.startswith(prefix)}

        return cls(state.get(f"{label}.marks", np.zeros(0, str)), part(f"{label}.record."), part(f"{label}.belief."))


def advance(system: System, model: StateSpaceModel, theta: np.ndarray, series: Series, saved: Tape) -> tuple[Tape, int]:
    """The tape of all of ``series``, and the number of days that were taken from ``saved`` and not filtered again."""
    each = system.substeps
    marks = _marks((system, model, theta), series, each)
    common = min(len(marks), len(saved.marks))
    reused = int(np.sum(marks[:common] == saved.marks[:common]))
    held = len(saved.beliefs.get("mean", ())) - (len(saved.marks) - reused)
    belief = jax.device_get(first_belief(system, model, theta))
    records: list[Arrays] = []
    recent: list[Arrays] = []
    if held > 0 and _fits(saved.beliefs, belief):
        belief = type(belief)(**{name: array[held - 1] for name, array in saved.beliefs.items()})
        records, recent = [_cut(saved.records, slice(reused))], [_cut(saved.beliefs, slice(held))]
    else:
        reused = 0
    for first in range(reused, len(marks), BLOCK):
        steps = min(BLOCK, len(marks) - first) * each
        block = pad(_cut(series, slice(first * each, first * each + steps)), BLOCK * each)
        beliefs, details = _cut(jax.device_get(filter_steps(system, model, theta, belief, block)), slice(steps))
        scores = {name: value.reshape(-1, each).sum(axis=1) for name, value in details.score._asdict().items()}
        records.append(system.condense(belief, beliefs, details) | scores)
        recent = [*recent[-1:], _cut(beliefs._asdict(), slice(each - 1, None, each))]
        belief = _cut(beliefs, -1)
    return Tape(marks, _joined(records), _cut(_joined(recent), slice(-KEPT, None))), reused


def _fits(saved: Arrays, belief: PyTree) -> bool:
    shapes = {name: array.shape for name, array in belief._asdict().items()}
    return {name: array.shape[1:] for name, array in saved.items()} == shapes


def _cut(tree: PyTree, part: slice | int) -> Any:
    return jax.tree.map(lambda leaf: leaf[part], tree)


def _joined(parts: list[Arrays]) -> Arrays:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _marks(settings: Any, series: Series, each: int) -> np.ndarray:
    leaves, structure = jax.tree.flatten(settings)
    digest = hashlib.sha256(repr(structure).encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf, float).tobytes())
    values = [np.asarray(leaf, float).reshape(len(leaf) // each, -1) for leaf in jax.tree.leaves(series)]
    marks = []
    for day in np.hstack(values):
        digest.update(day.tobytes())
        marks.append(digest.hexdigest()[:16])
    return np.array(marks)
