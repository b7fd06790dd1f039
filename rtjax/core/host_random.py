"""Random numbers on the host, for what is simulated once an engine is done."""

import hashlib

import numpy as np

_LARGEST_RATE = 1e15


def poisson(rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Floats. A rate too large for NumPy's sampler, whose noise would not show anyway, stands for its own draw."""
    drawable = rate < _LARGEST_RATE
    return np.where(drawable, rng.poisson(np.where(drawable, rate, 0.0)), rate)


def generator_from(draws: np.ndarray) -> np.random.Generator:
    """Seeded by an engine's draws, and so by the run's seed. Their last bits do not count."""
    return np.random.default_rng(list(hashlib.sha256(np.asarray(draws, np.float32).tobytes()).digest()))
