"""Signals as objects, and the settings and columns of the further parts. Nothing here is fitted."""

import json
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import rtjax
from examples.school_absence import Absence
from rtjax.batches.jobs import Job
from rtjax.data.reading import read
from rtjax.models import Renewal
from rtjax.models.renewal import Counts, Share, Survey, Wastewater
from rtjax.planning.plans import Plan, make_plan
from rtjax.pooling.regions import check_plan
from rtjax.results.text import json_bytes
from rtjax.statespace import sites
from rtjax.statespace.noise import from_normal

GENERATION = {"generation_time": "gamma:4.7,2.9"}
TIMES = GENERATION | {"delay": "gamma:7,3.5"}
DAYS = 40
DATA = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=DAYS), "cases": 50 + np.arange(DAYS) % 5})
TYPED = DATA.assign(sequenced=20, variant=np.arange(DAYS) // 4)


def roles(data, **options):
    return set(rtjax.bind(data, **TIMES | options).series.observed)


def trajectory(problem, **fixed):
    """Outputs by day and the last likelihoods, with each site at its median or at the value given."""

    def draw(name, distribution):
        return fixed.get(name, from_normal(name, distribution, np.zeros(distribution.shape())))

    def step(state, inputs):
        moved = sites.call(model.transition, params, state, inputs, draw=draw)
        seen = sites.call(model.observe, params, moved.value, inputs, draw=sites.placeholder)
        return moved.value, moved.outputs | seen.outputs | {name: s.distribution.mean for name, s in seen.sites.items()}

    with jax.enable_x64(True):
        model = jax.device_put(problem.dynamics)
        params = sites.call(model.prior, draw=draw).value
        first = sites.call(model.initial, params, draw=draw).value
        return jax.device_get(jax.lax.scan(step, first, problem.unpadded().series.inputs)[1])


LARGE = {"_log_first_pressure": 15.0, "_rt_level": 2.0}  # chance and introductions are then negligible


def test_settings_and_objects_give_the_same_problem_in_any_order():
    delays = {"death_delay": "gamma:15,6", "positive_delay": "gamma:11,6", "ed_share_delay": "gamma:4,2"}
    by_settings = Renewal(**TIMES, **delays, shedding="gamma:8,4")
    objects = [Wastewater("gamma:8,4"), Share("gamma:4,2"), Survey("gamma:11,6"), Counts("deaths", "gamma:15,6")]
    by_objects = Renewal(**GENERATION, signals=[*objects, Counts("cases", TIMES["delay"])])
    assert by_objects.by_role == by_settings.by_role and list(by_objects.by_role) == list(by_settings.by_role)
    data = rtjax.simulate(by_objects, days=DAYS)
    first, second = (jax.tree.flatten(rtjax.bind(data, model)) for model in (by_settings, by_objects))
    assert first[1] == second[1] and all(map(np.array_equal, first[0], second[0]))


def test_new_settings_come_back_from_a_saved_plan_and_can_be_hashed():
    typed = {
        "signals": '[{role="calls", delay="gamma:3,2"}, {kind="share", delay="gamma:4,2"}]',
        "delay_changes.2024-01-20": "gamma:4,2",
        "project.admissions.ratio": "0.05,0.01",
        "project.admissions.delay": "gamma:10,4",
        "stay": "gamma:9,8",
    }
    plan = make_plan(**TIMES, settings=typed)
    again = Plan.from_plain(json.loads(json_bytes(plan.to_plain()))).model
    assert again == plan.model and hash(again) == hash(plan.model)
    assert list(again.by_role) == ["cases", "calls", "ed_share"] and again.project["admissions"].ratio == (0.05, 0.01)


class Sampling(Absence):
    def likelihood(self, params, state, infections):
        return dist.Normal(infections, numpyro.sample("more", dist.HalfNormal()))


class Naming(Absence):
    def prior(self):
        return numpyro.sample("rt", dist.HalfNormal()), 1.0


PROJECTED = {"ratio": 0.02, "delay": "gamma:20,8"}


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"signals": [Counts("cases", "gamma:3,2")]}, "two signals for cases"),
        ({"signals": [Absence]}, "and no class"),
        ({"signals": ["Absence"]}, "only Python can give"),
        ({"signals": [{"kind": "shares", "delay": "gamma:3,2"}]}, "Did you mean 'share'"),
        ({"signals": [{"role": "rt", "delay": "gamma:3,2"}]}, "cannot have the role 'rt'"),
        ({"signals": [Sampling()]}, "and sample nothing"),
        ({"signals": [Naming()]}, "has a site 'rt'"),
        ({"signals": [Absence()]}, "absent on 2024-01-01 that Absence.likelihood rules out"),
        ({"stay": "gamma:9,8"}, "stay needs admissions"),
        ({"admission_delay": "gamma:9,4", "stay_uncertainty": (1, 1)}, "needs a stay"),
        ({"project": {"beds": PROJECTED}}, "set stay too"),
        ({"project": {"deaths": {"ratio": 0.1}}}, "project.deaths.delay"),
        ({"project": {"deaths": PROJECTED | {"ratio": 2}}}, "ratio cannot be 2"),
        ({"project": {"deaths": PROJECTED | {"ratio": (0.02, 0.5)}}}, "smaller sd"),
        ({"project": {"deaths": PROJECTED}, "death_delay": "gamma:20,8"}, "need no projection"),
        ({"waning_rate": 0.01}, "needs a population"),
        ({"delay_changes": {"soon": "gamma:3,2"}}, "'soon' is not a date"),
        ({"delay_changes": "gamma:3,2"}, "a time for each date"),
        ({"delay_changes": {"2024-01-20": "gamma:3,2"}, "delay_uncertainty": (1, 1)}, "both change and be uncertain"),
    ],
)
def test_a_wrong_setting_is_refused(settings, message):
    with pytest.raises(rtjax.InputError, match=message):
        rtjax.bind(DATA.assign(absent=np.arange(DAYS)), Renewal(**TIMES, **settings))


def test_more_variants_than_samples_is_refused_by_its_row(tmp_path):
    TYPED.assign(variant=TYPED["variant"].mask(TYPED.index == 7, 21)).to_csv(
        path := tmp_path / "typed.csv", index=False
    )
    with pytest.raises(rtjax.InputError, match=r"21 variant of 20 sequenced on 2024-01-08 \(row 9\)"):
        rtjax.bind(path, **TIMES)
    with pytest.raises(rtjax.InputError, match="not their share"):
        rtjax.bind(TYPED.assign(variant=TYPED["variant"] / 20), **TIMES)


def test_a_variant_needs_both_columns_of_numbers():
    assert roles(TYPED) == {"cases", "variant"}
    unused = TYPED.drop(columns="sequenced"), TYPED.assign(variant="Delta"), TYPED.assign(variant=0)
    assert all(roles(data) == {"cases"} for data in unused)
    assert roles(TYPED, columns={"variant": "none"}) == roles(TYPED, settings={"covariates": ["variant"]}) == {"cases"}
    with pytest.raises(rtjax.InputError, match="has variant and no sequenced"):
        roles(DATA.assign(delta=1), columns={"variant": "delta"})


def test_a_variant_follows_two_renewal_equations():
    problem = rtjax.bind(TYPED, Renewal(**TIMES), horizon=0)
    found = trajectory(problem, **LARGE, variant_advantage=1.5, _variant_first_odds=-2.0)
    generation_time, delay = problem.dynamics.generation_time.nominal, problem.dynamics.signals[1].kernel.nominal
    own = found["infections"] / (1 + np.exp(-found["_variant_log_odds"]))
    others, day = found["infections"] - own, DAYS - 1
    others_rt = found["rt"][day] * found["_variant_others_part"][day]
    for kind, factor in ((own, 1.5), (others, 1.0)):
        assert kind[day] == pytest.approx(factor * others_rt * kind[day - 1 :: -1][:24] @ generation_time, rel=1e-3)
    assert others_rt == pytest.approx(
        trajectory(rtjax.bind(DATA, Renewal(**TIMES)), **LARGE | {"_rt_level_sd": 0.4})["rt"][day]
    )
    expected = 20 * (own[::-1][:24] @ delay) / (found["infections"][::-1][:24] @ delay)
    assert found["variant"][day] == pytest.approx(expected)


def test_times_change_on_their_dates():
    changes = {"generation_time_changes": {"2024-01-31": "fixed:2"}, "delay_changes": {"2024-02-03": "fixed:1"}}
    model = Renewal(generation_time="fixed:5", delay="fixed:4", **changes)
    found = trajectory(rtjax.bind(DATA, model, horizon=0), **LARGE)
    infections, days = found["infections"], np.arange(10, DAYS)
    before = infections[days - np.where(days < 30, 5, 2)]
    np.testing.assert_allclose(infections[days], found["rt"][days] * before, rtol=1e-4)
    reports = np.bincount(np.arange(DAYS) + np.where(np.arange(DAYS) < 33, 4, 1), infections)
    np.testing.assert_allclose(found["cases"][days], reports[days], rtol=1e-4)


def test_a_change_outside_the_data_draws_a_warning():
    from rtjax.models.renewal.binding import bind

    model = Renewal(**TIMES, delay_changes={"2042-01-20": "gamma:3,2"})
    assert [notice.code for notice in bind(model, read(DATA, model.needs), 14).notices] == ["change-outside"]


def test_immunity_wanes_at_its_rate():
    model = Renewal(**TIMES, population=5e7, reporting_rate=1.0, waning_rate=0.05)
    found = trajectory(rtjax.bind(DATA, model, horizon=0), **LARGE)
    immune = np.convolve(found["infections"], np.exp(-0.05 * np.arange(DAYS)))[: DAYS - 1] / 5e7
    assert immune.max() > 0.2
    np.testing.assert_allclose(1 - found["susceptible_fraction"][1:], immune)
    small = replace(model, population=1500)
    rtjax.bind(DATA, small)
    with pytest.raises(rtjax.InputError, match="more than the population"):
        rtjax.bind(DATA, replace(small, waning_rate=None))


class Drifting(Absence):
    def initial(self, params):
        return 0.0

    def transition(self, params, state):
        return numpyro.deterministic("climb", state + 0.1)

    def likelihood(self, params, state, infections):
        return dist.Normal(infections * state)


def test_an_own_signal_gets_its_state_and_the_mean_of_its_row():
    data = DATA.assign(absent=np.where(DATA.index % 7 == 6, 3.0, np.nan))
    found = trajectory(rtjax.bind(data, Renewal(**TIMES, signals=[Drifting()]), horizon=0), **LARGE)
    times = np.random.default_rng(0).random(10**6) + stats.gamma.rvs(4, size=10**6, random_state=1)
    due = np.convolve(found["infections"], np.bincount(times.astype(int)) / 10**6)
    assert found["absent"][34] == pytest.approx(3.5 * due[28:35].mean(), rel=4e-3)  # a kernel lacks 0.3% of its tail


def test_own_columns_are_read_beside_wastewater():
    model = Renewal(**TIMES, shedding="gamma:8,4", signals=[Absence(), Counts("calls", "gamma:3,2")])
    data = rtjax.simulate(model, days=DAYS)
    observed = rtjax.bind(
        data.rename(columns={"calls": "hotline"}), model, columns={"calls": "hotline"}
    ).series.observed
    assert all(np.allclose(observed[role][:DAYS], data[role]) for role in ("absent", "calls", "cases"))


def test_a_batch_refits_when_an_own_signal_changes():
    def key(signal):
        plan = make_plan(Renewal(**TIMES, signals=[signal]))
        return Job("a", "b", plan, read(DATA.assign(absent=2.0), plan.model.needs), None).key()

    other = Absence()
    other.delay = "gamma:6,2"
    assert key(Absence()) == key(Absence()) != key(other)


def test_pooling_refuses_what_it_cannot_use():
    for settings in ({"project": {"deaths": PROJECTED}}, {"signals": [Absence()]}):
        with pytest.raises(rtjax.InputError, match="--pool cannot use"):
            check_plan(make_plan(Renewal(**TIMES, **settings)))


class Ward:
    def prior(self):
        return None

    def initial(self, params):
        return 0.0

    def transition(self, params, state, day):
        return numpyro.sample("level", dist.Normal(state))

    def observe(self, params, state, day):
        numpyro.sample("occupancy", dist.Normal(state))


def test_a_site_of_an_own_model_may_be_named_like_a_further_role():
    values = np.linspace(-0.5, 0.7, DAYS)
    observed = rtjax.bind(DATA.assign(occupancy=values), Ward()).series.observed
    np.testing.assert_allclose(observed["occupancy"][:DAYS], values)
