"""A signal of one's own for the model renewal: the percentage of pupils who are absent.

model = rtjax.models.Renewal(generation_time="gamma:3,1.5", delay="gamma:5,2", signals=[Absence()])
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from rtjax.statespace import EFFECT

Params = tuple[jax.Array, jax.Array]


class Absence:
    """3% of pupils are always absent, and more in proportion to the infections."""

    role = "absent"
    delay = "gamma:4,2"

    def prior(self) -> Params:
        slope = numpyro.sample("absence_per_case", dist.LogNormal(-4.0, 2.0), infer=EFFECT)
        return slope, numpyro.sample("absence_noise", dist.LogNormal(-2.5, 0.7))

    def likelihood(self, params: Params, state: None, infections: jax.Array) -> dist.Distribution:
        slope, noise = params
        return dist.LogNormal(jnp.log(3.0 + slope * infections), noise)
