"""A linear-Gaussian model as a user would write it, and the Kalman filter's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

NOISE = 0.5
TRUE = {"persistence": 0.7, "scale": 0.8}


class Level:
    def prior(self):
        return numpyro.sample("persistence", dist.Uniform(-1, 1)), numpyro.sample("scale", dist.LogNormal(-0.5, 0.7))

    def initial(self, params):
        return 0.0

    def transition(self, params, level, step):
        return numpyro.deterministic("level", numpyro.sample("x", dist.Normal(params[0] * level, params[1])))

    def observe(self, params, level, step):
        numpyro.sample("y", dist.Normal(level, NOISE))


def simulated(steps=40, seed=1):
    rng, levels = np.random.default_rng(seed), [0.0]
    for _ in range(steps):
        levels.append(TRUE["persistence"] * levels[-1] + TRUE["scale"] * rng.normal())
    return pd.DataFrame({"year": 1980 + np.arange(steps), "y": levels[1:] + NOISE * rng.normal(size=steps)})


DATA = simulated()


@jax.jit
def kalman(parameters, values=tuple(DATA["y"])):
    def step(belief, value):
        mean = parameters["persistence"] * belief[0]
        variance = parameters["persistence"] ** 2 * belief[1] + parameters["scale"] ** 2
        gain, log = (
            variance / (variance + NOISE**2),
            jax.scipy.stats.norm.logpdf(value, mean, (variance + NOISE**2) ** 0.5),
        )
        return (mean + gain * (value - mean), (1 - gain) * variance), log

    return jax.lax.scan(step, (jnp.zeros(()), jnp.zeros(())), jnp.asarray(values))[1].sum()


def surface():
    """The exact log likelihood on a grid (persistence, scale)."""
    grid = np.meshgrid(np.linspace(-0.995, 0.995, 200), np.geomspace(0.1, 3, 200), indexing="ij")
    with jax.enable_x64(True):
        return *grid, np.asarray(jax.vmap(jax.vmap(kalman))(dict(zip(TRUE, grid, strict=True))))
