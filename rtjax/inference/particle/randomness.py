"""Random numbers for all particles at once, in arithmetic that a CPU can vectorise.

``jax.random.normal`` takes two thirds of a filter's time in float64, because its logarithm is one library call an
element. Here the bits are SplitMix64's (Steele, Lea and Flood 2014), and the normals are Box and Muller's, with series
that are exact to rounding. Without 64-bit types, JAX's own generators are used.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

_ONE = np.uint64(0x3FF << 52)
_MANTISSA = np.uint64(2**52 - 1)
_ROOT_HALF = np.array(0.5**0.5).view(np.uint64)[()]
_ATANH = [1 / (2 * k + 1) for k in range(11)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def uniforms(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Independent draws from [0, 1)."""
    return _uniforms(key, shape, 0) if _wide() else jax.random.uniform(key, shape)


def normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Independent standard normal draws."""
    if _wide():
        angle = np.pi * (_uniforms(key, shape, 1) - 0.5)
        drawn = jnp.sqrt(-2 * log(1 - _uniforms(key, shape, 0))) * angle * _polynomial(_SINE, angle**2)
    else:
        drawn = jax.random.normal(key, shape)
    return jax.lax.optimization_barrier(drawn)  # or XLA draws them again for each use


def log(x: jax.Array) -> jax.Array:
    """The logarithm of positive numbers. It is finite whatever ``x`` is, and has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    shifted = jax.lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    exponent = (shifted >> 52).astype(float) - 1023
    mantissa = jax.lax.bitcast_convert_type((shifted & _MANTISSA) + _ROOT_HALF, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + 2 * ratio * _polynomial(_ATANH, ratio**2)


def _wide() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _uniforms(key: jax.Array, shape: tuple[int, ...], stream: int) -> jax.Array:
    words = jax.random.key_data(key).astype(jnp.uint64)
    counter = 2 * jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape) + (stream + 1)
    bits = ((words[0] << 32) | words[1]) + counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return jax.lax.bitcast_convert_type(((bits ^ (bits >> 31)) >> 12) | _ONE, jnp.float64) - 1


def _polynomial(coefficients: list[float], x: jax.Array) -> jax.Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
