"""Faster forms that a model may offer to the Gaussian filters, ``ekf`` and ``mixture``.

A vector of a state holds its float leaves in order. Its integer leaves are its *regime*.
"""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from rtjax.statespace.protocol import PyTree

VARIANTS = "variants"
"""The table in which ``ekf`` gives each variant's estimates: ``day``, ``variant`` and a column for each output."""


def offers(model: object, form: type) -> bool:
    """Whether a model has all of one of these forms. From Python 3.12, ``isinstance`` cannot see through a wrapper."""
    return all(hasattr(model, name) for name in vars(form) if not name.startswith("_"))


@runtime_checkable
class Chains(Protocol):
    """A regime made of independent Markov chains, one for each discrete site of ``initial`` and of ``transition``.

    The zeros of a traced chain cannot be counted. So a model whose chains are leaves should also have ``most_origins``:
    the most states from which any one can be reached. Otherwise the filter visits all pairs under ``jit``.
    """

    def chains(self) -> Sequence[np.ndarray]:
        """Each chain's probabilities (from, to), in the order of the sites and of the state's integer leaves."""


@runtime_checkable
class ExactMoments(Protocol):
    """A ``transition`` that has no deterministic sites, and whose moments are known in closed form."""

    def moments(self, params: PyTree, state: PyTree, covariance: jax.Array, inputs: PyTree) -> tuple[jax.Array, ...]:
        """The mean (n,) and covariance (n, n) of the next vector, if this one is Gaussian around ``state``."""


@runtime_checkable
class InitialMixture(Protocol):
    """An ``initial`` whose vector is a mixture of Gaussians, in every regime alike."""

    def first_components(self, params: PyTree, count: int) -> tuple[jax.Array, jax.Array]:
        """The means (count, n) of equally likely Gaussians, and their common covariance (n, n)."""


@runtime_checkable
class Subdaily(Protocol):
    """A model that takes many short steps a day through interpolated data, and makes its own forecast.

    Its deterministic sites are scalars, all in ``observe``.
    """

    @property
    def substeps(self) -> int:
        """Steps a day."""

    @property
    def causal(self) -> bool:
        """Whether no estimate may use later data."""

    @property
    def averaged(self) -> tuple[str, ...]:
        """The deterministic sites to report at the state's mean over each day, and not at the day's end."""

    def bounded(self, state: PyTree) -> PyTree:
        """The nearest state that makes sense. The filter applies it after each update."""

    def variants(self) -> Sequence[Any]:
        """The same pytree with other numbers, to be filtered too if there are no static parameters."""
