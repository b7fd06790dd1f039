"""Derive the series in ``rtjax/statespace/binomial.py``, and measure its error against the bound that is used there.

A binomial count is the floor of a continuous variable whose cumulants are the count's, with Sheppard's corrections.
That variable's quantile has a Cornish-Fisher series in s = 1 / sd, with polynomials in the normal score z and in
d = 1 - 2p. A polynomial here is an array of coefficients, indexed by the powers of s, z and d.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial, hermite_e
from scipy import signal, special, stats

ORDER = 7
SHAPE = (ORDER + 1, 3 * ORDER + 2, ORDER + 1)


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return signal.convolve(left, right, method="direct")[: SHAPE[0], : SHAPE[1], : SHAPE[2]]


def derive() -> np.ndarray:
    """The quantile less the mean, in standard deviations."""
    cumulants, spread, ratio = np.zeros(SHAPE), Polynomial([0.25, 0, -0.25]), Polynomial([1.0])
    for r in range(1, ORDER + 3):  # the generating function, less the normal's; its argument takes the place of z
        if r <= ORDER:
            cumulants[r, r, 0] -= special.bernoulli(r)[r] / r / math.factorial(r)
        if r > 2:
            ratio = -2 * (spread * ratio).deriv()
            cumulants[r - 2, r, : len(ratio.coef)] += ratio.coef / math.factorial(r)
    moments, power = cumulants.copy(), cumulants
    for r in range(2, ORDER + 1):
        moments += (power := times(power, cumulants) / r)
    excess = np.zeros(SHAPE)  # Edgeworth's series: the normal probability less the true one, over the normal density
    for r in range(1, SHAPE[1]):
        excess[:, :r] += moments[:, r, None] * hermite_e.herme2poly(np.eye(r)[-1])[:, None]
    quantile, power = excess.copy(), excess
    for r in range(2, ORDER + 1):  # Lagrange's inversion
        term = power = times(power, excess) / r
        for j in range(r - 1, 0, -1):
            term = np.roll(term * np.arange(SHAPE[1])[:, None], -1, axis=1) - j * np.roll(term, 1, axis=1)
        quantile += term
    quantile[0, 1, 0] = 1
    return np.where(np.abs(quantile) < 1e-12, 0.0, quantile)


def largest_error() -> float:
    """At each jump of the exact distribution function, the series' error as a share of its bound."""
    import jax

    from rtjax.statespace import binomial

    jax.config.update("jax_enable_x64", True)
    rows = []
    for mean in np.geomspace(binomial.SUMMED_BELOW, binomial.CHECKED_BELOW, 60):
        for n in np.unique(np.ceil(mean / np.append(np.linspace(0.02, 0.5, 25), [1e-3, 1e-5]))):
            k = np.arange(1, min(n, 2 * mean + 60) + 1)
            below, above = stats.binom.cdf(k - 1, n, mean / n), stats.binom.sf(k - 1, n, mean / n)
            z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
            rows.append(np.stack(np.broadcast_arrays(n, mean / n, z, k))[:, np.abs(z) < 8.3])
    n, p, z, k = np.hstack(rows)
    excess, bound = jax.jit(binomial.beyond_mean)(n, p, z)
    return float(np.max(np.abs(n * p + excess - k) / bound))


if __name__ == "__main__":
    for k, row in enumerate(derive()):
        part = row[(k + 1) % 2 : k + 2 : 2, k % 2 : k + 1 : 2]
        print(tuple(tuple(float(f"{x:.13g}") for x in line) for line in part), end=",\n")
    print(f"The largest error is {largest_error():.2f} of the bound.")
