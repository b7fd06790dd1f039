"""Random numbers for all particles at once, in arithmetic that a CPU can vectorise.

``jax.random.normal`` takes two thirds of a filter's time in float64, because its logarithm is one library call an
element. Here the bits are SplitMix64's (Steele, Lea and Flood 2014), and the normals are Box and Muller's, with series
that are exact to rounding. Without 64-bit types, JAX's own generators are used.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

_ONE = np.uint64(0x3FF << 52)
_MANTISSA = np.uint64(2**52 - 1)
_ROOT_HALF = np.array(0.5**0.5).view(np.uint64)[()]
_ATANH = [1 / (2 * k + 1) for k in range(11)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
# Wichura's (1988) algorithm AS 241: a numerator and a denominator for the centre, the tail and the far tail.
_QUANTILE = (
    (
        (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
         45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227),
        (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
         21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854),
    ),
    (
        (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
         1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414),
        (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
         0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09),
    ),
    (
        (6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
         0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07),
        (1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
         0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15),
    ),
)  # fmt: skip


def uniforms(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Independent draws from [0, 1)."""
    return _uniforms(key, shape, 0) if _wide() else jax.random.uniform(key, shape)


def branch(key: jax.Array, index: jax.Array | int) -> jax.Array:
    """One of many independent keys, as from ``jax.random.fold_in``, which costs more than a count drawn from it."""
    if not _wide():
        return jax.random.fold_in(key, index)
    bits = _mixed(_word(key) + (jnp.asarray(index, jnp.uint64) + 1) * np.uint64(0xD1B54A32D192ED03))
    return jax.random.wrap_key_data(jnp.stack([bits >> 32, bits]).astype(jnp.uint32), impl="threefry2x32")


def branches(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """An array of such keys. A longer first axis only adds further ones, so padding changes no result."""
    return jax.vmap(lambda index: branch(key, index))(jnp.arange(math.prod(shape))).reshape(shape)


def key_from(seed: jax.Array) -> jax.Array:
    """From two uint32, which unlike a key can be saved, and made on the host."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Independent standard normal draws."""
    if _wide():
        angle = np.pi * (_uniforms(key, shape, 1) - 0.5)
        drawn = jnp.sqrt(-2 * log(1 - _uniforms(key, shape, 0))) * angle * polynomial(_SINE, angle**2)
    else:
        drawn = jax.random.normal(key, shape)
    return jax.lax.optimization_barrier(drawn)  # or XLA draws them again for each use


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """The logarithm of positive numbers. In float64 it is finite whatever ``x`` is."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    shifted = jax.lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    exponent = (shifted >> 52).astype(float) - 1023
    mantissa = jax.lax.bitcast_convert_type((shifted & _MANTISSA) + _ROOT_HALF, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + 2 * ratio * polynomial(_ATANH, ratio**2)


log.defjvps(lambda tangent, _, x: tangent / x)


def normal_quantile(uniform: jax.Array) -> jax.Array:
    """The standard normal value below which lies this probability, exact to rounding. It is finite at 0 and 1."""
    centred = uniform - 0.5
    depth = jnp.sqrt(-log(jnp.maximum(jnp.minimum(uniform, 1 - uniform), jnp.finfo(uniform.dtype).eps / 4)))
    central, near = jnp.abs(centred) <= 0.425, depth <= 5
    places = (0.180625 - centred**2, depth - 1.6, depth - 5)
    above, below = ([polynomial(row[i], x) for row, x in zip(_QUANTILE, places, strict=True)] for i in (0, 1))
    top = jnp.where(central, centred * above[0], jnp.sign(centred) * jnp.where(near, above[1], above[2]))
    return top / jnp.where(central, below[0], jnp.where(near, below[1], below[2]))


def _wide() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _uniforms(key: jax.Array, shape: tuple[int, ...], stream: int) -> jax.Array:
    counter = 2 * jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape) + (stream + 1)
    bits = _mixed(_word(key) + counter * np.uint64(0x9E3779B97F4A7C15))
    return jax.lax.bitcast_convert_type((bits >> 12) | _ONE, jnp.float64) - 1


def _word(key: jax.Array) -> jax.Array:
    words = jax.random.key_data(key).astype(jnp.uint64)
    return (words[0] << 32) | words[1]


def _mixed(bits: jax.Array) -> jax.Array:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def polynomial(coefficients: Sequence[float | jax.Array], x: jax.Array) -> jax.Array:
    """Its value at ``x``, with the lowest power's coefficient first."""
    terms = list(coefficients)
    while len(terms) > 1:  # Estrin's scheme, whose steps need not wait for each other as Horner's do
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0], x.dtype)
