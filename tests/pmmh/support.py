import jax
import numpy as np

from rtjax.inference.particle import Method
from rtjax.inference.pmmh import references
from rtjax.inference.pmmh.estimator import Estimator


def estimator_of(problem, particles, guided_from=None):
    data = jax.tree.map(np.asarray, references.Data(problem.dynamics, problem.series, problem.fitted_steps))
    if guided_from is None:
        return Estimator(data, Method(particles))
    found = jax.jit(lambda data, vector: references.extended(references.room_for(1, data, vector), data, vector))
    return Estimator(data, Method(particles), found(data, np.array(guided_from)))


def new_seeds(rng, count):
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)
