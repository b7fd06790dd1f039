"""Cholera in Dacca, 1891 to 1940: the SIRS model of King, Ionides, Pascual and Bouma (2008).

The table has the `time` in years, the month's `deaths`, the population `pop` and its yearly `growth`. Rates are yearly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from numpyro import sample
from numpyro.distributions import Dirichlet, LogNormal, Normal

from rtjax.statespace import Density, substeps

MORTALITY, MIDDLE_YEAR, LOG_FLOOR = 0.02, 1916.08, np.log(1e-18)
MEDIANS = {"recovery": 20, "waning": 20, "fatality": 0.06, "noise": 3, "error": 0.25}


def seasons(time):
    """Six periodic cubic B-splines."""
    apart = abs((6 * time - np.arange(6) + 2.5) % 6 - 3)
    return (jnp.maximum(2 - apart, 0) ** 3 - 4 * jnp.maximum(1 - apart, 0) ** 3) / 6


def log_density(reported, deaths, sd, impossible):
    return jnp.where(impossible, LOG_FLOOR, jnp.logaddexp(norm.logpdf(reported, deaths, sd + 1e-18), LOG_FLOOR))


def draw(key, deaths, sd, impossible):
    return deaths + sd * jax.random.normal(key, deaths.shape)


class Cholera:
    time_unit = 1 / 12
    covariates = interpolated = ("pop", "growth")

    def prior(self):
        return {name: sample(name, LogNormal(np.log(median), 0.7)) for name, median in MEDIANS.items()} | {
            "trend": sample("trend", Normal(0.0, 0.01)),
            "log_contacts": sample("log_contacts", Normal(np.full(6, 3.0), 3.0)),
            "log_reservoir": sample("log_reservoir", Normal(np.full(6, -4.0), 2.0)),
            "shares": sample("shares", Dirichlet(np.ones(5))),  # susceptible, infected, and three stages of immunity
        }

    def initial(self, params):
        return (0.0,) * 5, 0.0, False

    def transition(self, params, state, month):
        def step(state, now):
            people, deaths, impossible = state
            (susceptible, infected, *immune), pop, basis = people, now.covariates["pop"], seasons(now.time)
            contacts = jnp.exp(params["trend"] * (now.time - MIDDLE_YEAR) + basis @ params["log_contacts"])
            contacts += params["noise"] * sample("white_noise", Normal()) / jnp.sqrt(now.dt)
            force = jnp.exp(basis @ params["log_reservoir"]) + contacts * infected / pop
            onward = [force * susceptible, params["recovery"] * infected, *(3 * params["waning"] * n for n in immune)]
            changes = [onward[k - 1] - onward[k] - MORTALITY * people[k] for k in range(5)]
            changes[0] += now.covariates["growth"] + MORTALITY * pop
            changes[1] -= params["fatality"] * infected
            people = [count + change * now.dt for count, change in zip(people, changes, strict=True)]
            for count in people:
                impossible |= count < 0
            deaths += params["fatality"] * infected * now.dt
            return tuple(jnp.maximum(count, 0.0) for count in people), deaths, impossible

        first = params["shares"] * month.at(0).covariates["pop"]
        people = tuple(jnp.where(month.index == 0, start, now) for start, now in zip(first, state[0], strict=True))
        return substeps(step, (people, 0.0, False), 20, month)

    def observe(self, params, state, month):
        sample("deaths", Density(log_density, state[1], params["error"] * state[1], state[2], sampler=draw))
