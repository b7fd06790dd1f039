"""Problems of each built-in model stack, and a problem's place in a stack is the same model of the same data."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import rtjax
from rtjax.models import SEIR, SIR, SIRD, Hawkes, Screening, SwitchingSIR
from rtjax.statespace import sites
from tests.filters import outbreaks

TOTALS = outbreaks.sird(outbreaks.lockdown(130), seed=3).drop(columns="true_rt")
DATES = pd.date_range("2024-01-01", periods=130)
CASES = pd.DataFrame({"date": DATES, "cases": 20 + np.arange(130) % 5})
TESTS = pd.DataFrame({"date": DATES, "tested": 500, "positive": 2 + np.arange(130) % 3})
GROUPS = pd.concat([CASES.assign(group="young"), CASES.assign(group="old")]).sort_values("date", ignore_index=True)

HAWKES = Hawkes(
    generation_time="gamma:3,1", delay="gamma:3,1", population={"young": 1e6, "old": 2e6}, contacts="young:8,2/old:1,5"
)
SLOWER = {"generation_time": "gamma:9,5", "delay": "gamma:14,8", "reporting_rate": 0.3}
SCREENING = Screening(generation_time="gamma:3,1", population=20_000, test_onset="gamma:2,1", test_duration="gamma:4,2")
LONGER = {"generation_time": "gamma:9,5", "test_duration": "gamma:14,6", "population": 30_000, "length_scale": 20}

# The data, a model, the other problem's settings, and the engine.
FAMILIES = {
    "sird": (TOTALS, SIRD(population=1e6), {"population": 2e6, "infectious_period": 6}, "laplace"),
    "sird, paper": (TOTALS, SIRD(population=1e6, steps_per_day=4), {"population": 2e6, "infectious_period": 6}, "ekf"),
    "switching-sir": (TOTALS, SwitchingSIR(population=1e6), {"infection_stay": 0.8, "noise": 20}, "mixture"),
    "switching-sir, paper": (TOTALS, SwitchingSIR(population=1e6, first_state="paper"), {"population": 2e6}, "mixture"),
    "sir": (CASES, SIR(population=1e6), {"population": 3e6, "volatility": "uniform:0,0.2"}, "pmmh"),
    "seir": (CASES, SEIR(population=1e6), {"population": 3e6, "initial_infectious": (1e-5, 1e-4)}, "pmmh"),
    "hawkes": (GROUPS, HAWKES, SLOWER, "laplace"),
    "hawkes, paper": (GROUPS, HAWKES, SLOWER, "kdpf"),
    "screening": (TESTS, SCREENING, LONGER, "laplace"),
    "screening, paper": (TESTS, replace(SCREENING, courses="sampled"), LONGER, "svi"),
}


def usual(name, site):
    """A value that does not depend on how long an array of the site is."""
    if isinstance(site, dist.CategoricalProbs):
        return jnp.argmax(site.probs * jnp.arange(site.probs.shape[-1]))
    return jnp.broadcast_to(site.mean + (0.1 * site.scale if type(site) is dist.Normal else 0), site.shape())


@jax.jit
def usual_run(problem):
    """By step: the log likelihood, and all that is reported."""
    model = problem.dynamics
    params = sites.call(model.prior, draw=usual).value

    def step(state, now):
        moved = sites.call(model.transition, params, state, now.inputs, draw=usual)
        seen = sites.observe(model, params, moved.value, now.inputs, now.observed)
        return moved.value, (sites.log_likelihood(seen, now.mask), moved.outputs | seen.outputs)

    return jax.lax.scan(step, sites.call(model.initial, params, draw=usual).value, problem.series)[1]


@pytest.mark.parametrize("name", FAMILIES)
def test_other_lengths_gaps_and_settings_stack_and_change_nothing(name):
    data, model, settings, engine = FAMILIES[name]
    short = data[data["date"] < DATES[45]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = rtjax.bind(short[~short["date"].isin(DATES[30:32])], model, engine=engine, horizon=3)
        second = rtjax.bind(data, replace(model, **settings), engine=engine)
    stacked = rtjax.stack([first, second])
    assert stacked.fitted_steps.tolist() == [first.fitted_steps, second.fitted_steps]
    assert stacked.total_steps.tolist() == [len(first.days), len(second.days)]
    with jax.enable_x64(True):
        alone, among = jax.device_get((usual_run(first), jax.vmap(usual_run)(stacked)))
    assert np.isfinite(alone[0]).all()
    for ours, theirs in zip(jax.tree.leaves(alone), jax.tree.leaves(among), strict=True):
        np.testing.assert_allclose(theirs[0, : len(first.days)], ours, rtol=1e-6)


def test_the_two_forms_of_a_model_do_not_stack():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        forms = [rtjax.bind(GROUPS, HAWKES, engine=engine) for engine in ("laplace", "kdpf")]
    with pytest.raises(rtjax.InputError, match="cannot be stacked"):
        rtjax.stack(forms)


def test_models_with_the_same_fields_have_other_structures():
    """``jit`` finds its compiled code by comparing structures, so equal ones could run each other's code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        one, other = (rtjax.bind(TOTALS, FAMILIES[name][1]) for name in ("switching-sir", "switching-sir, paper"))
    assert [np.shape(leaf) for leaf in jax.tree.leaves(one)] == [np.shape(leaf) for leaf in jax.tree.leaves(other)]
    assert jax.tree.structure(one.dynamics) != jax.tree.structure(other.dynamics)
