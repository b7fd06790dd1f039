"""Seeded outputs of each kind of signal, which a change to the code's structure must leave as they are."""

import zlib

import jax
import numpy as np
import pytest
from numpyro import handlers

import rtjax
from rtjax.statespace import sites
from rtjax.statespace.noise import from_normal

CASES = {"delay": "gamma:7,3.5"}
MODELS = {
    "cases": CASES,
    "admissions": {"admission_delay": "gamma:10,4", "incubation": "lognormal:5,2", "delay_uncertainty": (1, 0.5)},
    "counts": CASES | {"death_delay": "gamma:15,6", "ed_visits_delay": "gamma:4,2", "holidays": ("2024-01-20",)},
    "survey and share": CASES | {"positive_delay": "gamma:11,6", "ed_share_delay": "gamma:4,2"},
    "truncated": CASES | {"truncation": "gamma:3,2", "interventions": ("2024-01-25",)},
    "depleted": CASES | {"population": 50_000, "reporting_rate": 0.5, "generation_time_uncertainty": (0.7, 0.5)},
    "wastewater": {"shedding": "gamma:8,4"},
    "wastewater and cases": CASES | {"shedding": "gamma:8,4"},
    "wastewater and share": {"shedding": "gamma:8,4", "ed_share_delay": "gamma:4,2"},
}
PINNED = {
    "cases": (25007.625, -655.41778189, 165.71191648),
    "admissions": (13897.625, -320.023299, 178.61754206),
    "counts": (29123.625, -1921.0923369, -414.08619718),
    "survey and share": (106313.80915, -2341.8217866, 383.24425298),
    "truncated": (36507.625, -616.44493085, 211.0542754),
    "depleted": (14075.314787, -557.39785436, 164.27837332),
    "wastewater": (6058761.8322, -177.02803592, 718.95364329),
    "wastewater and cases": (2182834.325, -775.39567636, 195.16859063),
    "wastewater and share": (2164426.016, -1164.7907888, -533.19385587),
}


def near_the_median(step):
    """A site's noise depends on its name and step, and not on the order of the sites."""

    def draw(name, distribution):
        rng = np.random.default_rng([zlib.crc32(name.encode()), step])
        return from_normal(name, distribution, 0.3 * rng.standard_normal(distribution.shape()))

    return draw


def summary(name):
    """The sum of the simulated data, the log likelihood of one trajectory, and the sum of all that it reports."""
    model = rtjax.models.Renewal(generation_time="gamma:4.7,2.9", **MODELS[name])
    data = rtjax.simulate(model, days=40, seed=1)
    problem = rtjax.bind(data, model, horizon=0).unpadded()
    dynamics, series = problem.dynamics, problem.series

    @jax.jit
    def advance(params, state, inputs, noise):
        moved = sites.call(dynamics.transition, params, state, inputs, draw=lambda n, d: from_normal(n, d, noise[n]))
        values = {site: value[0] for site, value in series.observed.items()}
        seen = handlers.trace(handlers.condition(dynamics.observe, values)).get_trace(params, moved.value, inputs)
        return moved.value, moved.outputs, {site: seen[site]["fn"] for site in values}

    likelihood = reported = 0.0
    with jax.enable_x64(True):
        params = sites.call(dynamics.prior, draw=near_the_median(0)).value
        state = sites.call(dynamics.initial, params, draw=near_the_median(0)).value
        first = jax.tree.map(lambda leaf: leaf[0], series.inputs)
        names = sites.call(dynamics.transition, params, state, first, draw=sites.placeholder).sites
        for step in range(len(problem.days)):
            inputs = jax.tree.map(lambda leaf, step=step: leaf[step], series.inputs)
            noise = {n: 0.3 * np.random.default_rng([zlib.crc32(n.encode()), step]).standard_normal() for n in names}
            state, outputs, observed = advance(params, state, inputs, noise)
            reported += sum(np.log(np.abs(value)).sum() for value in outputs.values())
            for site, distribution in observed.items():
                reported += np.log(np.abs(distribution.mean)).sum()
                likelihood += np.sum(distribution.log_prob(series.observed[site][step]) * series.mask[site][step])
    return float(data.drop(columns="date").sum().sum()), float(likelihood), float(reported)


@pytest.mark.parametrize("name", MODELS)
def test_the_simulator_and_the_model_give_what_they_gave(name):
    np.testing.assert_allclose(summary(name), PINNED[name], rtol=1e-7)
