from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import rtjax
from rtjax.data.reading import read
from rtjax.inference import batching
from rtjax.planning.plans import make_plan
from rtjax.workflow.many import Task, fit_all

pytestmark = pytest.mark.slow

MODEL = rtjax.models.Renewal(generation_time="gamma:4.7,2.9", delay="gamma:7,3.5")


def outbreak(days, seed):
    return rtjax.simulate(MODEL, days=days, seed=seed)[["date", "cases"]]


def test_each_fit_is_the_one_that_fit_gives_and_a_bad_data_set_stops_none():
    datasets, ticks = [outbreak(70, 0), pd.DataFrame({"date": ["soon"], "cases": [1]}), outbreak(45, 1)], []
    with pytest.warns(UserWarning, match="1 of 3 data sets gave no fit. At index 1"):
        first, failed, last = rtjax.fit_many(
            datasets, MODEL, seed=4, horizon=3, progress=lambda *tick: ticks.append(tick)
        )
    for fit, data in ((first, datasets[0]), (last, datasets[2])):
        pd.testing.assert_frame_equal(fit.estimates(), rtjax.fit(data, MODEL, seed=4, horizon=3).estimates())
    assert isinstance(failed, rtjax.FailedFit) and not failed.reliable and failed.notices[0].level == "unreliable"
    with pytest.raises(rtjax.InputError):
        failed.estimates()
    assert ticks[-1] == ("Fitting", 3, 3)


def test_baselines_and_an_empty_list():
    fits = rtjax.fit_many((outbreak(40, seed) for seed in range(2)), "cori", generation_time="gamma:4.7,2.9")
    assert [fit.reliable for fit in fits] == [True, True]
    assert rtjax.fit_many([], MODEL) == []


@pytest.mark.parametrize("wrong", ["cases.csv", pd.DataFrame({"cases": [1]}), 3])
def test_one_data_set_in_the_place_of_a_list_is_refused(wrong):
    with pytest.raises(rtjax.InputError, match="list of data sets"):
        rtjax.fit_many(wrong, MODEL)


def test_if_none_gives_a_fit_the_error_is_raised(tmp_path):
    with pytest.raises(rtjax.InputError, match="absent.csv"):
        rtjax.fit_many([tmp_path / "absent.csv"], MODEL)


class Walk:
    def prior(self):
        return None

    def initial(self, params):
        return numpyro.sample("first", dist.Normal(3.0, 0.5))

    def transition(self, params, level, day):
        return numpyro.sample("level", dist.Normal(level, 0.1))

    def observe(self, params, level, day):
        numpyro.sample("cases", dist.Poisson(numpyro.deterministic("expected", jnp.exp(level))))


def tasks_of(engine, lengths):
    plan, rng = make_plan(Walk(), engine=engine, horizon=2), np.random.default_rng(0)
    frames = [
        pd.DataFrame({"date": pd.date_range("2024-01-01", periods=n), "cases": rng.poisson(20, n)}) for n in lengths
    ]
    return [(index, Task(plan, read(frame, plan.model.needs, plan.reading))) for index, frame in enumerate(frames)]


def test_stacked_fits_are_those_made_one_by_one_also_in_small_chunks(monkeypatch):
    tasks = tasks_of("laplace", [20, 27, 12])
    monkeypatch.setattr(batching, "available_bytes", lambda: 5 * batching._bytes_each("first_pass", one))
    problem = tasks[0][1].plan.bind(tasks[0][1].observations)
    with jax.enable_x64(True):
        one = rtjax.stack([batching._padded(replace(problem, engine=tasks[0][1].plan.engine))])
    sizes, chunk = [], batching._chunk
    monkeypatch.setattr(batching, "_chunk", lambda *given: sizes.append(given[-1]) or chunk(*given))
    monkeypatch.setattr("rtjax.workflow.many._alone", None)
    stacked = dict(fit_all(tasks, stacked=True))
    monkeypatch.undo()
    assert sizes == [2, 2]
    for index, fit in fit_all(tasks, stacked=False):
        np.testing.assert_allclose(stacked[index].posterior.series["expected"], fit.posterior.series["expected"], 1e-5)
        assert stacked[index].posterior.evidence.log == pytest.approx(fit.posterior.evidence.log)


def test_in_a_stack_a_hard_series_is_fitted_again_alone():
    tasks = tasks_of(rtjax.inference.Particle(particles=2000, chains=4), [10, 14])
    hard = tasks[1][1].observations.table
    hard.loc[hard.index[-1], "cases"] = 3000
    found = dict(fit_all(tasks, stacked=True))
    assert found[0].reliable and not found[1].reliable
    assert found[1].notices == dict(fit_all(tasks[1:], stacked=False))[1].notices
