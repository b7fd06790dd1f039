"""Exact binomial draws, by inverting the distribution function in a fixed amount of arithmetic.

A small mean sums the probabilities from zero. A large one takes the floor of a series for the continuous quantile, as
Giles (2016) does for the Poisson distribution. Fewer than one draw in a thousand is then in doubt: its sum has not
ended, or its series is too close to a whole number for its error bound. Those alone are summed to the end, in a loop.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from rtjax.statespace.arrays import Either
from rtjax.statespace.randomness import normal_quantile, polynomial

SUMMED_BELOW = 10.0
CHECKED_BELOW = 600.0
"""Above this mean the series is within 1e-10 in probability, and the chance of a zero would underflow."""

_CHECKED_IN_FLOAT32 = 60.0
_TERMS = 27  # at a mean of 10, a larger count has probability 2e-6
_BLOCK = 64  # draws that are summed again together with a doubtful one
_DOUBT = -1.0
_ATANH = [1 / (2 * k + 1) for k in range(16)]

# From inference/binomial_series.py. Entry [k][i][j] multiplies sd ** (1 - k), z ** 2i and (1 - 2p) ** 2j; and further
# z if k is even, or 1 - 2p if it is odd.
_SERIES = (
    ((1.0,),),
    ((-1 / 6,), (1 / 6,)),
    ((1 / 48, -7 / 144), (-1 / 48, 1 / 144)),
    ((-1 / 45, 1 / 405), (7 / 720, -7 / 6480), (1 / 240, -1 / 2160)),
    (
        (7.855902778e-3, 1.009837963e-2, -6.960519547e-4),
        (-5.208333333e-4, -3.414351852e-3, 4.115226337e-4),
        (-5.642361111e-4, -7.8125e-4, 1.446759259e-5),
    ),
    (
        (1.322751323e-3, -2.175191064e-3, 2.253576328e-4),
        (-1.018931878e-2, -2.380033804e-3, -1.413078091e-4),
        (8.88723545e-4, 8.019179894e-4, -3.720238095e-5),
        (4.133597884e-4, 1.4329806e-4, 1.837154615e-6),
    ),
    (
        (-5.827081267e-4, 1.362080784e-3, 1.060096581e-3, 3.080178956e-5),
        (1.499161224e-3, 6.896107184e-3, 5.825033605e-4, 3.078052619e-5),
        (-5.524381338e-5, -6.229934827e-4, -1.673045038e-4, -4.627971079e-7),
        (-3.758990575e-5, -1.943049355e-4, -2.575748181e-5, -3.990070182e-7),
    ),
    (
        (1.009700176e-3, 6.902802273e-4, -1.35051277e-4, 5.09867108e-6),
        (1.611758708e-4, -2.572709221e-3, -4.245575009e-4, -1.48827952e-5),
        (-2.69178746e-3, -3.493414566e-3, -1.384870113e-4, -1.348522525e-6),
        (1.15488132e-4, 3.089711322e-4, 3.365820351e-5, 6.540610644e-7),
        (4.925870811e-5, 7.360100676e-5, 4.478064375e-6, 3.827405436e-8),
    ),
)


@jax.jit
def from_uniform(
    trials: Float[Either, "*batch"], probability: Float[Either, "*batch"], uniform: jax.Array
) -> jax.Array:
    """The binomial count that ``uniform`` stands for, of the type of ``trials``. It has no derivative.

    As in NumPyro, a probability beyond 0 or 1 counts as that limit, and negative trials as none. Float trials are
    rounded down, and give NaN where they or the probability are not numbers.
    """
    trials, probability, uniform = jax.lax.stop_gradient(jnp.broadcast_arrays(trials, probability, uniform))
    n, p = jnp.maximum(jnp.floor(trials.astype(uniform.dtype)), 0), probability.astype(uniform.dtype)
    flipped = p > 0.5
    rarer = _inverted(n, jnp.maximum(jnp.where(flipped, 1 - p, p), 0), uniform) if n.size else n
    if jnp.issubdtype(trials.dtype, jnp.floating):
        return jnp.where(flipped, n - rarer, rarer)
    whole = jnp.where(jnp.isnan(rarer), 0, rarer).astype(trials.dtype)
    return jnp.where(flipped, jnp.maximum(trials, 0) - whole, whole)


def beyond_mean(n: jax.Array, p: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The continuous quantile at the normal score ``z``, less the mean; and a bound on its error. ``p`` <= 1/2."""
    skew, variance = 1 - 2 * p, n * p * (1 - p)
    sd = jnp.sqrt(variance)
    step = 1 / sd
    rows = [polynomial([polynomial(line, skew**2) for line in row], z**2) for row in _SERIES]
    series = polynomial([row * (skew if k % 2 else z) for k, row in enumerate(rows)], step)
    return 0.5 + sd * series, (0.01 + 0.003 * z**8) * step**7 * (1 - p) ** 3


@custom_vmap
def _inverted(n: jax.Array, p: jax.Array, uniform: jax.Array) -> jax.Array:
    """For arrays of one shape, with ``p`` at most 1/2."""
    flat = [x.ravel() for x in (n, p, uniform)]
    counts, size = _first_try(*flat), min(_BLOCK, n.size)
    padded = jnp.pad(counts, (0, -n.size % size))

    def mend(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        counts, doubtful = carry
        block = jnp.argmax(doubtful)
        old, n, p, uniform = (jax.lax.dynamic_slice(x, (block * size,), (size,)) for x in (counts, *flat))
        new = jnp.where(old == _DOUBT, _summed_to_the_end(n, p, uniform, old == _DOUBT), old)
        return jax.lax.dynamic_update_slice(counts, new, (block * size,)), doubtful.at[block].set(False)

    doubtful = (padded == _DOUBT).reshape(-1, size).any(axis=1)
    return jax.lax.while_loop(lambda carry: carry[1].any(), mend, (counts, doubtful))[0].reshape(n.shape)


@_inverted.def_vmap
def _all_at_once(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
    """``vmap`` itself would run the loop for every particle if one of them needs it."""
    whole = (x if own else jnp.broadcast_to(x, (size, *x.shape)) for x, own in zip(arrays, batched, strict=True))
    return _inverted(*whole), True


def _first_try(n: jax.Array, p: jax.Array, uniform: jax.Array) -> jax.Array:
    """Each method runs only if some draw needs it."""
    mean = n * p
    small, large = (mean < SUMMED_BELOW) & (mean > 0), mean >= SUMMED_BELOW
    counts = jnp.where(n == 0, 0, mean)
    counts = jax.lax.cond(small.any(), lambda: jnp.where(small, _summed(n, p, uniform), counts), lambda: counts)
    return jax.lax.cond(large.any(), lambda: jnp.where(large, _by_series(n, p, uniform), counts), lambda: counts)


def _summed(n: jax.Array, p: jax.Array, uniform: jax.Array) -> jax.Array:
    odds, mass = p / (1 - p), _chance_of_none(n, p)
    left, count, top = uniform - mass, jnp.zeros_like(n), (n + 1) * odds
    for k in range(1, _TERMS + 1):
        count = jnp.where(left >= 0, k, count)
        mass = mass * (top * (1 / k) - odds)
        left = left - mass
    return jnp.where(left >= 0, _DOUBT, jnp.minimum(count, n))


def _by_series(n: jax.Array, p: jax.Array, uniform: jax.Array) -> jax.Array:
    mean, (excess, error) = n * p, beyond_mean(n, p, normal_quantile(uniform))
    whole = jnp.floor(mean)  # kept apart, or float32 would round the sum before the floor does
    rest = mean - whole + excess
    checked = mean < (CHECKED_BELOW if n.dtype == jnp.float64 else _CHECKED_IN_FLOAT32)
    doubtful = checked & (jnp.abs(rest - jnp.floor(rest) - 0.5) > 0.5 - error)
    return jnp.where(doubtful, _DOUBT, jnp.clip(whole + jnp.floor(rest), 0, n))


def _chance_of_none(n: jax.Array, p: jax.Array) -> jax.Array:
    """(1 - p) ** n, by a series for the logarithm that a CPU can vectorise."""
    ratio = p / (2 - p)
    return jnp.exp(-2 * n * ratio * polynomial(_ATANH, ratio**2))


def _summed_to_the_end(n: jax.Array, p: jax.Array, uniform: jax.Array, wanted: jax.Array) -> jax.Array:
    odds, mass, least = p / (1 - p), _chance_of_none(n, p), jnp.finfo(n.dtype).eps / 16

    def going(count: jax.Array, mass: jax.Array, left: jax.Array) -> jax.Array:
        # Rounding may leave the sum short of a uniform next to 1.
        return wanted & (left >= 0) & (count < n) & ((count < n * p) | (mass > least))

    def add(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        count, mass, left = carry
        on = going(*carry)
        mass = jnp.where(on, mass * (n - count) / (count + 1) * odds, mass)
        return count + on, mass, left - on * mass

    return jax.lax.while_loop(lambda carry: going(*carry).any(), add, (jnp.zeros_like(n), mass, uniform - mass))[0]
