"""An outbreak whose Rt follows the column ``temperature``, in degrees Celsius."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

GENERATION_TIME = 5.0


class Weather:
    covariates = ("temperature",)

    def prior(self):
        return numpyro.sample("rt_at_10", dist.LogNormal(0.0, 0.3)), numpyro.sample("per_degree", dist.Normal(0, 0.05))

    def initial(self, params):
        return numpyro.sample("first_log_infections", dist.Normal(5.0, 1.0))

    def transition(self, params, log_infections, day):
        rt = numpyro.deterministic("rt", params[0] * jnp.exp(params[1] * (day.covariates["temperature"] - 10)))
        return numpyro.sample("log_infections", dist.Normal(log_infections + jnp.log(rt) / GENERATION_TIME, 0.02))

    def observe(self, params, log_infections, day):
        numpyro.sample("cases", dist.NegativeBinomial2(jnp.exp(log_infections), 50.0))
