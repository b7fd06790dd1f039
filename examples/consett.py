"""Measles in Consett, 1948: the binomial SIR of King and Ionides's course. Rates are weekly, and a step is a day."""

import jax.numpy as jnp
from numpyro import deterministic, sample
from numpyro.distributions import Binomial, NegativeBinomial2, Uniform


class Consett:
    def prior(self):
        return sample("beta", Uniform(1, 30)), sample("rho", Uniform(0, 1)), sample("eta", Uniform(0, 1))

    def initial(self, params):
        return jnp.round(38_000 * params[2]), 1.0, 0.0

    def transition(self, params, state, day):
        susceptible, infectious, recovered = state
        deterministic("rt", params[0] * susceptible / 38_000 / 2)
        ill = sample("new_infections", Binomial(susceptible, 1 - jnp.exp(-params[0] * infectious / 38_000 / 7)))
        well = sample("recoveries", Binomial(infectious, 1 - jnp.exp(-2 / 7)))
        return susceptible - ill, infectious + ill - well, jnp.where(day.starts_row, 0, recovered) + well

    def observe(self, params, state, day):
        sample("cases", NegativeBinomial2(params[1] * state[2], 10.0))
