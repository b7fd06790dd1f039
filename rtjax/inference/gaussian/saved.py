"""Tapes as a ``Posterior.state``, and back. On the host.

For each model, the state has the *records* of all days, the *beliefs* of the last few, and each day's *mark*: a hash of
the filter, the model and all data up to that day. Saved fits hold these, so the layout and the hash must stay.
"""

import hashlib
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from rtjax.inference.gaussian.system import Task, with_variants
from rtjax.inference.gaussian.tape import KEPT, Filtering

State = Mapping[str, np.ndarray]


def to_state(task: Task, filtering: Filtering) -> dict[str, np.ndarray]:
    state: dict[str, np.ndarray] = {}
    days = int(task.fitted_days)
    held = np.arange(max(days - KEPT, int(filtering.oldest)), days) % KEPT
    for index, (label, marks) in enumerate(_marks(task)):
        records, beliefs = filtering.tapes
        state |= {f"{label}.record.{name}": array[index, :days].copy() for name, array in records.items()}
        state |= {f"{label}.belief.{name}": array[index, held] for name, array in beliefs._asdict().items()}
        state[f"{label}.marks"] = marks
    return state


def restored(task: Task, blank: Filtering, state: State) -> Filtering:
    """With the days that ``state`` has filtered just as ``task`` would, if it holds the belief after the last."""
    tapes = jax.tree.map(np.array, blank.tapes)
    kinds = {"record": tapes.records, "belief": tapes.beliefs._asdict()}
    shapes = {f"{kind}.{name}": array.shape[2:] for kind, part in kinds.items() for name, array in part.items()}
    reused, oldest, firsts = int(task.fitted_days), 0, {}
    for label, marks in _marks(task):
        found = {name: state[f"{label}.{name}"].shape[1:] for name in shapes if f"{label}.{name}" in state}
        if found != shapes or f"{label}.marks" not in state:
            return blank
        saved = state[f"{label}.marks"]
        common = min(len(marks), len(saved))
        firsts[label] = len(saved) - len(state[f"{label}.belief.mean"])
        reused, oldest = min(reused, int(np.sum(marks[:common] == saved[:common]))), max(oldest, firsts[label])
    if reused <= oldest:
        return blank
    held = np.arange(oldest, reused)
    for index, (label, first) in enumerate(firsts.items()):
        for name, array in kinds["record"].items():
            array[index, :reused] = state[f"{label}.record.{name}"][:reused]
        for name, array in kinds["belief"].items():
            array[index, held % KEPT] = state[f"{label}.belief.{name}"][held - first]
    return Filtering(tapes, np.int64(reused), blank.total, np.int64(reused), np.int64(oldest))


def _marks(task: Task) -> Iterator[tuple[str, np.ndarray]]:
    """Each model's label in the state, and its marks."""
    days = int(task.fitted_days)
    fitted = (np.asarray(leaf, float)[: days * task.system.substeps] for leaf in jax.tree.leaves(task.series))
    rows = np.hstack([values.reshape(days, -1) for values in fitted])
    for index, model in enumerate(with_variants(task.model)):
        leaves, structure = jax.tree.flatten((task.system, model, np.zeros(0)))
        digest, marks = hashlib.sha256(repr(structure).encode()), []
        for leaf in leaves:
            digest.update(np.asarray(leaf, float).tobytes())
        for row in rows:
            digest.update(row.tobytes())
            marks.append(digest.hexdigest()[:16])
        yield f"variant{index - 1}" if index else "main", np.array(marks)
