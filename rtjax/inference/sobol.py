"""Randomised Sobol points, as a pure function. Importing ``scipy.stats`` would add a tenth to the time of a command."""

import jax
import numpy as np
from jaxtyping import Array, Float

from rtjax.statespace import randomness

_DEPTH = 6
_DIRECTIONS = np.frombuffer(
    bytes.fromhex(
        "201008040201 2030283c2233 203018243a17 203008143e1d 2010082c3e37 2010180c3209 203028341625 201028142209 "
        "201028140a35 2010382c2625 20102804021b 2010080c162b 203028143e23 203018240e31 2010083c2a15 203008343631 "
        "2010083c0e05 2030083c1a19 20102814263d 2030382c2e0f 203038341a0f 201018340e23 203028240219 203008341223"
    ),
    np.uint8,
).reshape(-1, _DEPTH)
"""Joe and Kuo's (2008) first six direction numbers of each dimension, in 64ths."""


def sobol(count: int, dimensions: int) -> np.ndarray:
    """The first ``count`` points, at most 64, in 64ths."""
    if dimensions > len(_DIRECTIONS):
        from scipy.stats import qmc

        return np.round(2**_DEPTH * qmc.Sobol(dimensions, scramble=False).random(count)).astype(int)
    index = np.arange(count)
    gray = (index ^ index >> 1)[:, None] >> np.arange(_DEPTH) & 1
    return np.bitwise_xor.reduce(gray[:, None] * _DIRECTIONS[:dimensions], axis=2)


def shifted_sobol(key: jax.Array, count: int, dimensions: int) -> Float[Array, "count dimensions"]:
    """After a random digital shift, and anywhere within their 64ths: each is uniform in the unit cube."""
    uniform = randomness.uniforms(key, (count + 1, dimensions))
    return ((sobol(count, dimensions) ^ (2**_DEPTH * uniform[0]).astype(int)) + uniform[1:]) / 2**_DEPTH
