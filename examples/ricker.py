"""Ricker's map of a population, seen through counts ``y`` from time 0 on. It is no epidemic, and has no Rt."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


class Ricker:
    def prior(self):
        return {
            "log_r": numpyro.sample("log_r", dist.Normal(3.5, 1.0)),
            "sigma": numpyro.sample("sigma", dist.LogNormal(-1.0, 0.7)),
            "phi": numpyro.sample("phi", dist.LogNormal(2.0, 0.7)),
        }

    def initial(self, params):
        return jnp.log(7.0)

    def transition(self, params, log_size, step):
        noise = params["sigma"] * numpyro.sample("noise", dist.Normal())
        moved = params["log_r"] + log_size - jnp.exp(log_size) + noise
        log_size = jnp.where(step.time == 0, log_size, moved)  # the first row sees the initial state itself
        numpyro.deterministic("population", jnp.exp(log_size))
        return log_size

    def observe(self, params, log_size, step):
        numpyro.sample("y", dist.Poisson(params["phi"] * jnp.exp(log_size)))
