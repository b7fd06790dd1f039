"""The default form of hawkes, against the paper's form in whole people."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.core import registry
from rtjax.data.reading import read
from rtjax.models.hawkes import Hawkes
from rtjax.models.hawkes.binding import assemble
from rtjax.models.hawkes.relaxed import Relaxed, RelaxedParameters, RelaxedWeek
from rtjax.models.hawkes.structure import structure
from rtjax.planning.plans import make_plan
from rtjax.statespace import generative
from tests.hawkes import events

pytestmark = pytest.mark.slow

KERNELS = {"generation_time": "gamma:6.7,1.8", "delay": "gamma:8.8,4.1"}
SPLIT = Hawkes(**KERNELS, population={"many": 8.5e6, "few": 1.5e6}, contacts="many:8.5,1.5/few:8.5,1.5")
QUICK = rtjax.inference.Laplace(draws=500)


def split_at_random(weeks=12):
    """A steady 3,000 cases a week in one population, of which each falls to the group few with a chance of 15%."""
    rng = np.random.default_rng(0)
    few = rng.binomial(total := rng.poisson(3000, weeks), 0.15)
    rows = pd.DataFrame(
        {"date": pd.date_range("2024-01-07", periods=weeks, freq="7D"), "many": total - few, "few": few}
    )
    return rows.melt("date", var_name="group", value_name="cases")


def test_two_like_groups_have_one_rt_and_infect_by_their_size():
    fit = rtjax.fit(split_at_random(), SPLIT, engine=QUICK)
    rt = fit.estimates().query("variable == 'rt' and kind == 'estimate'").groupby("group")["median"].mean()
    assert fit.reliable and rt.to_numpy() == pytest.approx(1.0, abs=0.03)
    links = fit.tables["links"].groupby("from")["median"].sum()
    assert links["few"] / links.sum() == pytest.approx(0.15, abs=0.01)
    papers = rtjax.fit(split_at_random(), replace(SPLIT, contacts_of="infected"), engine=QUICK)
    assert papers.estimates().query("variable == 'rt' and group == 'few'")["median"].mean() < 0.3


@pytest.mark.parametrize(
    ("settings", "engine"),
    [
        ({}, "laplace"),
        ({"engine.particles": 500}, "kdpf"),
        ({"engine.lag": 7}, "kdpf"),
        ({"record_parents": True}, "kdpf"),
    ],
)
def test_a_setting_of_the_filter_selects_it(settings, engine):
    assert registry.name_of(make_plan(SPLIT, settings=settings).engine) == engine


@pytest.mark.parametrize("engine", ["laplace", "particle", "pmmh"])
def test_no_case_that_an_evidence_scores_is_part_of_the_prior(engine):
    data = split_at_random()
    problem = SPLIT.bind_for(engine, read(data, SPLIT.needs), 0)
    scored = data["date"].isin(problem.calendar.dates(problem.days[problem.series.mask["cases"][:10].any(axis=1)]))
    assert scored.sum() == 2 * 9
    other = SPLIT.bind_for(engine, read(data.assign(cases=data["cases"] * (1 + scored)), SPLIT.needs), 0)
    jax.tree.map(np.testing.assert_array_equal, problem.dynamics, other.dynamics)


def test_infections_have_the_moments_of_the_process_event_by_event():
    """At 10 to 100 infections a week. Beside Monte Carlo error, the stand-in may be 2% off in means and 15% in sds."""
    model = Hawkes(**KERNELS, population="young:1500,old:500", contacts="young:6.8,0.7/old:2.1,1.3")
    groups, weight = structure(model, ("young", "old")), np.array([0.2, 0.5])
    seeds = np.column_stack([np.arange(21) // 7 + 1, np.arange(21) % 2])
    counted, rng = assemble(model, groups, seeds), np.random.default_rng(0)
    arguments = (seeds, np.tile(weight, (4, 1)), groups.contacts, groups.population, counted.start.susceptibles, 0.5)
    expected = np.array([events.simulate(*arguments, rng)[0] for _ in range(500)])

    relaxed = Relaxed.of(counted, seeds, None)
    start = jax.tree.map(lambda x: np.repeat(x[None], 4000, axis=0), relaxed.start._replace(log_weight=np.log(weight)))
    weeks = RelaxedWeek(np.ones(4, bool), np.ones((4, 2)), np.zeros(4))
    found = generative.ensemble(relaxed, RelaxedParameters(0.1, 0.0, 0.01, 0.0, 0.0), start, weeks, 0)[
        "weekly_infections"
    ]
    mean, sd = expected.mean(axis=0), expected.std(axis=0)
    assert np.all(np.abs(found.mean(axis=0) - mean) < 4 * sd / 500**0.5 + 0.02 * mean)
    assert np.all(np.abs(found.std(axis=0) / sd - 1) < 4 / 1000**0.5 + 0.15)


@pytest.mark.heavy
@pytest.mark.agreement
def test_one_group_agrees_with_the_filter(monkeypatch):
    """Without the two parts that the paper's form lacks."""
    monkeypatch.setattr("rtjax.models.hawkes.relaxed._SURPRISE", 0.0)
    monkeypatch.setattr("rtjax.models.hawkes.relaxed._REVERSION", (-10.0, 1.0))
    model = Hawkes(**KERNELS, variant="unstructured", seeds={"all": [700] * 3})
    data = rtjax.simulate(model, days=84, seed=1)
    ours, theirs = (
        rtjax.fit(data, model, engine=name, horizon=0).posterior.series["rt"] for name in ("laplace", "kdpf")
    )
    sd = theirs.std(axis=(0, 1))
    assert np.mean(np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / sd) < 0.15
    assert np.mean(ours.std(axis=(0, 1)) / sd) == pytest.approx(1, abs=0.1)
