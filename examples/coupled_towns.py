"""A binomial SIR in towns on a ring. A share of each town's contacts is with its two neighbours."""

import jax.numpy as jnp
import numpy as np
from numpyro import sample
from numpyro.distributions import Binomial, LogNormal, NegativeBinomial2, Uniform

PEOPLE, FIRST_INFECTIOUS, RECOVERY, REPORTED = 10_000, 20, 0.2, 0.5


class CoupledTowns:
    def __init__(self, towns=20):
        self.groups = tuple(f"town {number + 1}" for number in range(towns))

    def prior(self):
        return sample("beta", LogNormal(-1.0, 0.5)), sample("coupling", Uniform(0, 1))

    def initial(self, params):
        towns = np.ones(len(self.groups))
        return (PEOPLE - FIRST_INFECTIOUS) * towns, FIRST_INFECTIOUS * towns, 0 * towns

    def transition(self, params, state, day):
        (beta, coupling), (susceptible, infectious, _) = params, state
        met = (1 - coupling) * infectious + coupling * (jnp.roll(infectious, 1) + jnp.roll(infectious, -1)) / 2
        ill = sample("infections", Binomial(susceptible, -jnp.expm1(-beta * met / PEOPLE)))
        well = sample("recoveries", Binomial(infectious, -np.expm1(-RECOVERY)))
        return susceptible - ill, infectious + ill - well, ill

    def observe(self, params, state, day):
        sample("cases", NegativeBinomial2(REPORTED * state[2] + 0.1, 20.0))
