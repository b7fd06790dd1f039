"""Scrambled Sobol points, the same as SciPy's. Importing ``scipy.stats`` would add a tenth to the time of a command."""

import numpy as np

_BITS, _DEPTH = 30, 6
_DIRECTIONS = np.frombuffer(
    bytes.fromhex(
        "201008040201 2030283c2233 203018243a17 203008143e1d 2010082c3e37 2010180c3209 203028341625 201028142209 "
        "201028140a35 2010382c2625 20102804021b 2010080c162b 203028143e23 203018240e31 2010083c2a15 203008343631 "
        "2010083c0e05 2030083c1a19 20102814263d 2030382c2e0f 203038341a0f 201018340e23 203028240219 203008341223"
    ),
    np.uint8,
).reshape(-1, _DEPTH)
"""Joe and Kuo's (2008) first six direction numbers of each dimension, in 64ths."""


def sobol(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """(count, dimensions) in the unit cube, by a random linear scramble and a digital shift (Matousek 1998)."""
    if count > 2**_DEPTH or dimensions > len(_DIRECTIONS):
        from scipy.stats import qmc

        return qmc.Sobol(dimensions, rng=rng).random(count)
    (own,) = rng.spawn(1)
    shift = own.integers(2, size=(dimensions, _BITS), dtype=np.uint32)[:, ::-1]
    scramble = np.tril(own.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32), -1) + np.eye(_BITS, dtype=int)
    places, index = np.arange(_DEPTH), np.arange(count)
    gray = (index ^ index >> 1)[:, None] >> places & 1
    directions = _DIRECTIONS[:dimensions, :, None] >> places[::-1] & 1  # (dimension, number, binary digit)
    digits = np.einsum("pn,dnj,dij->pdi", gray, directions, scramble[:, :, :_DEPTH], optimize=True) + shift
    return digits % 2 @ 0.5 ** np.arange(1, _BITS + 1)
