"""Stationary Gaussian processes as small linear systems, so that a day costs the same however long the series is."""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import linalg

KernelName = Literal["matern12", "matern32", "matern52", "squared-exponential"]

_MATERN_ORDERS = {"matern12": 1, "matern32": 2, "matern52": 3}
_TAYLOR_ORDER = 6


class Process(NamedTuple):
    """state = ``carry`` state + ``push`` noise. The state is standard normal, and its first element is the value."""

    carry: Any  # (order, order)
    push: Any  # (order,)

    @classmethod
    def of(cls, kernel: KernelName, length: float) -> "Process":
        """The kernel's differential equation, driven by a noise that is constant within each day."""
        drift = linalg.companion(np.poly(_poles(kernel)).real)[::-1, ::-1]
        order = len(drift)
        step = linalg.expm(np.block([[drift, np.eye(order)[:, -1:]], [np.zeros((1, order + 1))]]) / length)
        carry, push = step[:order, :order], step[:order, order]
        root = np.linalg.cholesky(linalg.solve_discrete_lyapunov(carry, np.outer(push, push)))
        return cls(np.linalg.solve(root, carry @ root), np.linalg.solve(root, push))

    def start(self, name: str) -> jax.Array:
        return numpyro.sample(name, dist.Normal().expand(self.push.shape))

    def step(self, name: str, state: jax.Array) -> jax.Array:
        return jnp.sum(self.carry * state, axis=-1) + self.push * numpyro.sample(name, dist.Normal())


def _poles(kernel: KernelName) -> np.ndarray:
    """The stable poles of the spectrum at length 1. The squared exponential's are those of a Taylor series."""
    if kernel in _MATERN_ORDERS:
        order = _MATERN_ORDERS[kernel]
        return np.full(order, -math.sqrt(2 * order - 1))
    squares = np.roots([(-0.5) ** k / math.factorial(k) for k in range(_TAYLOR_ORDER, -1, -1)])
    return -np.sqrt(squares.astype(complex))
