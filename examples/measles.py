"""Measles in a town of England and Wales, 1950 to 1963: the SEIR model of He, Ionides and King (2010).

The table has weekly `cases`, the population `pop`, and the `births` of a year, four years earlier. Rates are yearly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from numpyro import deterministic, sample
from numpyro.distributions import Gamma, LogNormal, Poisson, Uniform

from rtjax.statespace import Density, EulerMultinomial, substeps

MORTALITY, YEAR, NEW_YEAR_1950 = 0.02, 365.25, -7305  # the last in days since 1970
TERMS, IN_TERM, FIRST_DAY_OF_SCHOOL = np.array([[7, 115, 252, 308], [100, 199, 300, 356]]), 0.7589, 251 / 365
SHARES = ("rho", "amplitude", "cohort")
MEDIANS = {"R0": 35, "sigma": 50, "gamma": 100, "iota": 0.2, "sigmaSE": 0.06, "psi": 0.3}
MEDIANS |= {"S_0": 0.035, "E_0": 3e-5, "I_0": 3e-5}


def log_density(reports, mean, sd):
    """Of a normal that is rounded, and cut off at zero. The floor lets a filter pass a wrong count."""
    below = jnp.where(reports > 0, norm.cdf(reports - 0.5, mean, sd), 0.0)
    return jnp.log(norm.cdf(reports + 0.5, mean, sd) - below + 1e-18)


def draw(key, mean, sd):
    return jnp.maximum(jnp.round(mean + sd * jax.random.normal(key, mean.shape)), 0.0)


class Measles:
    time_unit = "week"
    covariates = interpolated = ("pop", "births")

    def prior(self):
        params = {name: sample(name, LogNormal(np.log(median), 0.7)) for name, median in MEDIANS.items()}
        params |= {name: sample(name, Uniform(0, 1)) for name in SHARES}
        return params | {"alpha": sample("alpha", LogNormal(0.0, 0.03))}

    def initial(self, params):
        return 0.0, 0.0, 0.0, 0.0

    def transition(self, params, state, week):
        def step(state, now):
            susceptible, exposed, infectious, recoveries = state
            season, dt = (now.time - NEW_YEAR_1950) / YEAR % 1, now.dt / YEAR
            cohort = params["cohort"] * (abs(season - FIRST_DAY_OF_SCHOOL) < dt / 2)
            in_term = jnp.any((TERMS[0] <= YEAR * season) & (YEAR * season <= TERMS[1]))
            contacts = 1 + params["amplitude"] * jnp.where(in_term, (1 - IN_TERM) / IN_TERM, -1.0)
            beta = params["R0"] * contacts * -jnp.expm1(-(params["gamma"] + MORTALITY) * dt) / dt
            force = beta * (infectious + params["iota"]) ** params["alpha"] / now.covariates["pop"]
            force *= sample("noise", Gamma(dt / params["sigmaSE"] ** 2, dt / params["sigmaSE"] ** 2))
            born = sample("born", Poisson(now.covariates["births"] * (cohort + (1 - params["cohort"]) * dt)))
            infected, died = sample("from_S", EulerMultinomial(susceptible, [force, MORTALITY], dt))
            onsets, lost = sample("from_E", EulerMultinomial(exposed, [params["sigma"], MORTALITY], dt))
            recovered, gone = sample("from_I", EulerMultinomial(infectious, [params["gamma"], MORTALITY], dt))
            return (
                susceptible + born - infected - died,
                exposed + infected - onsets - lost,
                infectious + onsets - recovered - gone,
                recoveries + recovered,
            )

        first = (jnp.round(params[name] * week.at(0).covariates["pop"]) for name in ("S_0", "E_0", "I_0"))
        people = (jnp.where(week.index == 0, start, now) for start, now in zip(first, state, strict=False))
        state = substeps(step, (*people, 0.0), 7, week)
        deterministic("susceptible", state[0])
        return state

    def observe(self, params, state, week):
        mean = params["rho"] * state[3]
        sd = jnp.sqrt(mean * (1 - params["rho"] + params["psi"] ** 2 * mean)) + 1e-18
        sample("cases", Density(log_density, mean, sd, sampler=draw, counts=True))
