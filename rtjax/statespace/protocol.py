"""The form in which a model meets an engine."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Calendar
from rtjax.errors import Notice
from rtjax.statespace.arrays import Either

PyTree = Any

NO_DAY = -(2**31)

EFFECT = {"rtjax_effect": True}
"""Pass as ``infer=`` to a site of ``prior`` that shifts means and scales no noise, such as a weekday effect.

``laplace`` solves for such sites along with the states, and keeps its costlier outer integral for the others.
"""

SEARCH = {"rtjax_search": True}
"""Pass as ``infer=`` to a site of ``prior`` whose posterior may have several peaks, such as the date of a change."""


@runtime_checkable
class StateSpaceModel(Protocol):
    """Four functions with ordinary ``numpyro.sample`` sites, each written for one trajectory.

    A step is ``transition`` and then ``observe``; ``inputs`` is that step's slice of ``Series.inputs``. Quantities to
    report, ``rt`` among them, are ``numpyro.deterministic`` sites of those two. Site names are unique across all four.
    A site with ``obs=`` or a ``numpyro.factor`` adds to the likelihood: once, or on each fitted step.

    Engines pass the object itself through ``jit``. As a registered pytree whose numbers are leaves, one compilation
    serves all settings and data of the same shapes.
    """

    def prior(self) -> PyTree:
        """Sample the static parameters."""

    def initial(self, params: PyTree) -> PyTree:
        """Sample the state before the first step.

        Args:
            params: What ``prior`` returned.
        """

    def transition(self, params: PyTree, state: PyTree, inputs: PyTree) -> PyTree:
        """Sample the next state.

        Args:
            params: What ``prior`` returned.
            state: That after the step before.
            inputs: What is known of this step. For your own model it is a ``Day``.
        """

    def observe(self, params: PyTree, state: PyTree, inputs: PyTree) -> None:
        """Sample this step's data, without ``obs=``, at sites named as in ``Series.observed``.

        Args:
            params: What ``prior`` returned.
            state: What ``transition`` returned for this step.
            inputs: As for ``transition``.
        """


class History(NamedTuple):
    """Part of a state: the latest values of a positive quantity, newest first, which each step ``push``es once.

    Engines that linearise work on its logarithm, and know that all but the newest value are copies. That keeps the
    Hessian banded, and a step's cost quadratic in the length of the memory.
    """

    values: Either

    def push(self, newest: jax.Array) -> "History":
        """The history one step later, without its oldest value.

        Args:
            newest: The value of this step.
        """
        return History(jnp.concatenate([newest[None], self.values[:-1]]))


def is_history(node: object) -> bool:
    """As ``is_leaf``, it keeps a ``History`` whole."""
    return isinstance(node, History)


class Series(NamedTuple):
    """Everything that is known step by step. Each leaf's first axis is the step."""

    inputs: PyTree
    observed: dict[str, Shaped[Either, "step ..."]]
    """By site of ``observe``. Where the mask is false, the value is still a finite number."""
    mask: dict[str, Bool[Either, "step ..."]]
    """Of the same shapes: true where a value was observed."""


@dataclass(frozen=True)
class Problem:
    """A model bound to data.

    The steps of ``series`` are the fitted ones, then the forecast, then padding to a common length, so that compiled
    code is reused. Only fitted steps have observations. Arrays are NumPy's, and each engine picks its own precision.

    It is a pytree of ``dynamics``, ``series``, ``days`` and ``fitted_steps``, and keeps its ``engine``. The other
    fields serve the host alone: within ``jit``, and after ``jax.tree.map``, they have their defaults.
    """

    dynamics: Any
    """A ``StateSpaceModel`` and pytree. It may offer faster forms too, through protocols that engines look for."""
    series: Series
    days: np.ndarray
    """The day on which each fitted or forecast step ends. In a stack of problems, ``NO_DAY`` fills up the shorter."""
    fitted_steps: int
    calendar: Calendar = field(default_factory=Calendar)
    finish: Callable[[Posterior], Posterior] = lambda posterior: posterior
    """The model's last word: derived quantities, notices, group labels, and days that have no value."""
    notices: tuple[Notice, ...] = ()
    """What binding found that calls for care, for callers that run no ``finish``."""
    engine: Any = None
    """The engine that it was bound for, which ``kernels.sample`` uses unless it is given another."""
    finish_forecasts: bool = False
    """Whether ``finish`` makes the forecast, in the place of the engine's."""
    keeps_length: bool = False
    """Whether an engine should pad it no further, as no problem of another length could share its compiled code."""

    @property
    def total_steps(self) -> Either:
        """The fitted steps and the forecast's."""
        return (self.days != NO_DAY).sum(axis=-1)

    @property
    def length(self) -> int:
        """Of the arrays in ``series``, padding included."""
        return jax.tree.leaves(self.series.mask)[0].shape[self.days.ndim - 1]

    def padded(self, length: int | None = None) -> "Problem":
        """With ``series`` and ``days`` of one length, so that problems with fewer days share its compiled code.

        Args:
            length: That length; by default, that of ``series``.
        """
        length = length or self.length
        days = _library(self.days).pad(self.days, (0, length - len(self.days)), constant_values=NO_DAY)
        return replace(self, series=pad(self.series, length), days=days)

    def digest(self) -> str:
        """A hash of the values that the likelihood scores, and of their days."""
        digest = hashlib.sha256()
        for name, mask in sorted(self.series.mask.items()):
            if np.any(mask):
                digest.update(name.encode())
                digest.update(self.days[np.nonzero(mask)[0]].astype(np.int64).tobytes())
                digest.update(np.asarray(self.series.observed[name], dtype=np.float64)[np.asarray(mask)].tobytes())
        return digest.hexdigest()

    def unpadded(self) -> "Problem":
        """With only the fitted steps and the forecast."""
        return replace(self, series=jax.tree.map(lambda leaf: leaf[: len(self.days)], self.series))

    def for_run(self) -> "Problem":
        """What an engine must do before ``finish``."""
        if not self.finish_forecasts:
            return self
        fitted = jax.tree.map(lambda leaf: leaf[: self.fitted_steps], self.series)
        series = pad(fitted, padded_length(self.fitted_steps, least=64))
        return replace(self, series=series, days=self.days[: self.fitted_steps])

    def posterior(self, series: dict[str, Any], **others: Any) -> Posterior:
        """A ``Posterior`` from draws of shape (chain, draw, step, ...), with the padding cut off.

        Args:
            series: The draws, by variable.
            **others: The other fields of the ``Posterior``, such as ``parameters``.
        """
        kept = {name: np.asarray(draws)[:, :, : len(self.days)] for name, draws in series.items()}
        return Posterior(days=self.days, series=kept, **others)


@dataclass(frozen=True)
class _Settings:
    """Makes an engine's settings hashable, though they may hold a dict."""

    engine: Any

    def __hash__(self) -> int:
        return hash(type(self.engine))


_LEAVES = ("dynamics", "series", "days", "fitted_steps")
jax.tree_util.register_pytree_with_keys(
    Problem,
    lambda own: ([(jax.tree_util.GetAttrKey(name), getattr(own, name)) for name in _LEAVES], _Settings(own.engine)),
    lambda settings, leaves: Problem(**dict(zip(_LEAVES, leaves, strict=True)), engine=settings.engine),
)


def _library(array: Any) -> Any:
    """NumPy for what is on the host, where a new shape compiles nothing."""
    return jnp if isinstance(array, jax.Array) else np


def padded_length(steps: int, *, least: int = 32) -> int:
    """The next of a few sizes, two to each doubling: 32, 48, 64, 96, 128, 192, ..."""
    size = least
    while size < steps:
        size = size * 3 // 2 if size & (size - 1) == 0 else size * 4 // 3
    return size


def pad(series: Series, length: int) -> Series:
    """Lengthen to ``length`` steps that repeat the last inputs and observe nothing."""

    def extend(leaf: Any, mode: Any) -> Either:
        return _library(leaf).pad(leaf, [(0, length - len(leaf))] + [(0, 0)] * (np.ndim(leaf) - 1), mode=mode)

    inputs, observed = jax.tree.map(lambda leaf: extend(leaf, "edge"), (series.inputs, series.observed))
    return Series(inputs, observed, jax.tree.map(lambda leaf: extend(leaf, "constant"), series.mask))
