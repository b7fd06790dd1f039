from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import rtjax
from examples.weekly_walk import WeeklyWalk
from rtjax.batches.jobs import Job
from rtjax.models import Renewal
from rtjax.models.renewal.simulation import outbreak
from rtjax.planning.plans import make_plan

TIMES = {"generation_time": "gamma:4.7,2.9", "delay": "fixed:0"}


@dataclass
class Step:
    sd: float

    def prior(self):
        return numpyro.sample("step", dist.Normal(0.0, 1.0), infer=rtjax.statespace.EFFECT) * self.sd

    def initial(self, step):
        return (first := numpyro.sample("first", dist.Normal(0.0, 0.3))), first

    def transition(self, step, first, day, noise):
        return first, first + numpyro.deterministic("shift", step * (day.step >= 25))


def cases(rt, seed=0):
    rng, generation_time = np.random.default_rng(seed), Renewal(**TIMES).generation_time.pmf(first_day=1)
    infections = outbreak(np.append(np.full(20, rt[0]), rt), generation_time, 2000.0, rng)[0][20:]
    return pd.DataFrame(
        {"day": np.arange(len(rt)), "cases": rng.poisson(infections * rng.gamma(400, 1 / 400, len(rt)))}
    )


DATA = cases(np.where(np.arange(49) < 25, 1.05, 1.01))


class Scalar(WeeklyWalk):
    def transition(self, sd, log_rt, day, noise):
        return log_rt


class Naming(WeeklyWalk):
    def prior(self):
        return numpyro.sample("rt", dist.HalfNormal())


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"rt_process": "walk.py:Walk"}, "only Python can give"),
        ({"rt_process": WeeklyWalk}, "and no class"),
        ({"rt_process": Scalar()}, "must return its state and one number"),
        ({"rt_process": Naming()}, "a name that renewal uses"),
        ({"rt_process": WeeklyWalk(), "length_scale": 30}, "rt_process replaces"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(rtjax.InputError, match=message):
        rtjax.bind(DATA, Renewal(**TIMES, **settings))


def test_a_batch_knows_a_changed_process():
    plans = [make_plan(Renewal(**TIMES, rt_process=Step(sd))) for sd in (0.1, 0.1, 0.2)]
    data = rtjax.data.reading.read(DATA, plans[0].model.needs)
    first, same, other = (Job("", "", plan, data, None).key() for plan in plans)
    assert first == same != other


@pytest.mark.heavy
def test_the_bayes_factor_of_two_processes_is_the_savage_dickey_ratio():
    flat, stepped = (rtjax.fit(DATA, Renewal(**TIMES, rt_process=Step(sd))) for sd in (0.0, 0.05))
    draws = stepped.posterior.parameters["step"].ravel()
    density = stats.gaussian_kde(draws)(0.0).item()
    error = np.hypot(np.hypot(flat.evidence.se, stepped.evidence.se), (density * 0.3 * draws.std() * 500) ** -0.5)
    factor = flat.evidence.log - stepped.evidence.log
    assert factor == pytest.approx(np.log(density / stats.norm.pdf(0)), abs=3 * error)
    assert "shift" in stepped.posterior.series


@pytest.mark.heavy
def test_a_weekly_walk_wins_on_weekly_steps_and_makes_its_own_forecast(tmp_path):
    truth = np.repeat([1.2, 0.85, 1.25, 1.1, 0.8, 1.15, 1.3], 7)
    data, model = cases(truth), Renewal(**TIMES, rt_process=WeeklyWalk())
    walk = rtjax.load(rtjax.fit(data, model).save(tmp_path, report=False))
    rt = walk.posterior.series["rt"][0]
    assert walk.reliable and np.all(np.abs(np.median(rt[:, :49], axis=0) - truth) < 3.5 * rt[:, :49].std(axis=0))
    assert np.ptp(rt.reshape(len(rt), -1, 7), axis=2).max() < 1e-9 and np.median(rt[:, -1]) > 1.15
    table = rtjax.compare({"walk": walk, "default": rtjax.fit(data, Renewal(**TIMES))}).table
    assert table.set_index("run").loc["walk", "probability"] > 0.95
