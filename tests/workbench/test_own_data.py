import io

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import rtjax
from examples.weather import Weather
from rtjax.statespace import substeps
from rtjax.workflow.likelihood import bound

VALUES = np.array([0.5, -1.2, 3.0, 0.0, 2.5, -0.7])
DAILY = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=40), "cases": 20 + np.arange(40) % 3})


def model(mean=lambda day: 0.0, site="y", family=dist.Normal, **attributes):
    """Its state is ``mean(day)``, around which it is seen."""
    methods = {
        "prior": lambda self: None,
        "initial": lambda self, _: 0.0,
        "transition": lambda self, _, state, day: state * 0 + mean(day),
        "observe": lambda self, _, state, day: numpyro.sample(site, family(state)),
    }
    return type("Probe", (), methods | attributes)()


def laid_out(data, own, horizon=0, **reading):
    problem, notices = bound(data, own, horizon, reading)
    return problem, {notice.code for notice in notices}


@pytest.mark.parametrize(
    "times, unit, steps, last",
    [
        ({"time": np.arange(6)}, None, 6, "time 7"),
        ({"generation": np.arange(6) + 1}, None, 6, "time 8"),
        ({"year": 1990 + np.arange(6)}, None, 6, "year 1997"),
        ({"week": 1 + np.arange(6)}, None, 6, "week 8"),
        ({"week": 1 + np.arange(6)}, "day", 42, "day 44"),
        ({"t": [0.5, 1, 1.5, 2, 3, 3.5]}, None, 7, "time 4.5"),
        ({"t": [0.2, 0.5, 0.7, 1.0, 1.2, 1.5]}, None, 16, "time 1.7"),
        ({"year": np.round(1950 + np.arange(6) / 12, 3)}, None, 6, "year 1950.5838"),
        ({"time": 10 * np.arange(6)}, 10, 6, "time 70"),
        ({"date": pd.date_range("2024-01-06", periods=6, freq="7D")}, "week", 6, "2024-02-24"),
        ({"date": pd.date_range("2024-01-01", periods=6, freq="MS")}, "month", 6, "2024-08-31"),
        ({"date": pd.date_range("1960-07-01", periods=6, freq="12MS")}, "year", 6, "1967-12-31"),
    ],
)
@pytest.mark.parametrize("site", ["y", "cases"])
def test_time_may_be_in_any_unit(times, unit, steps, last, site):
    if site == "cases" and not unit:  # for a role, these two are days unless the model says
        unit = "week" if "week" in times else 1 if "time" in times else None
    values = VALUES if site == "y" else np.array([5.0, 2, 7, 0, 3, 1])
    problem = laid_out(pd.DataFrame(times | {site: values})[::-1], model(site=site, time_unit=unit), 2)[0]
    assert (problem.fitted_steps, problem.calendar.label(problem.days[-1])) == (steps, last)
    np.testing.assert_array_equal(problem.series.observed[site][problem.series.mask[site]], values)


def test_a_model_is_told_the_time_and_warned_of_several_steps_a_row():
    data = pd.DataFrame({"t": 0.25 * np.arange(6), "y": VALUES})
    inputs = laid_out(data, model(lambda day: day.time * day.dt), start=0.3, end=1)[0].series.inputs
    assert (inputs.time.tolist(), inputs.dt.tolist()) == ([0.5, 0.75, 1.0], [0.25] * 3)
    assert laid_out(data, model(initial_time=-1))[0].fitted_steps == 9
    assert "several-steps-a-row" in laid_out(data.assign(t=7 * np.arange(6)), model())[1]
    assert "several-steps-a-row" not in laid_out(data.assign(t=7 * np.arange(6)), model(time_unit=1))[1]


def test_a_site_reads_its_own_column_beside_a_role():
    text = "Datum;Fälle;Viral Load\n" + "".join(
        f"{13 + i}.01.2024;{i % 3 + 4};{'-1,5' if i % 2 else ''}\n" for i in range(9)
    )

    def observe(self, _, state, day):
        numpyro.sample("cases", dist.Poisson(5.0))
        numpyro.sample("viral_load", dist.Normal())

    exact = stats.poisson.logpmf(np.arange(9) % 3 + 4, 5).sum() + 4 * stats.norm.logpdf(-1.5)
    assert rtjax.log_likelihood(io.BytesIO(text.encode()), model(observe=observe), {}, 2) == pytest.approx(exact)


GROUPED = pd.DataFrame(
    {"day": np.repeat([1, 2, 3], 2), "group": ["10-14", "5-9"] * 3, "y": VALUES, "w": [1.0, 2.0] * 3}
)


def test_groups_are_matched_by_name_and_may_be_missing():
    own = model(
        lambda day: day.covariates["w"],
        family=lambda mean: dist.Normal(mean + jnp.array([0, 10])).to_event(1),
        groups=("10-14", "5-9"),
        group_covariates=("w",),
    )
    data = GROUPED.assign(y=GROUPED["y"].where(GROUPED.index != 0))
    exact = stats.norm.logpdf(VALUES, [1, 12] * 3)[1:].sum()
    assert rtjax.log_likelihood(data, own, {}, 2) == pytest.approx(exact)


def test_a_joint_distribution_of_groups_counts_once():
    own = model(family=lambda _: dist.Multinomial(5, jnp.array([0.3, 0.7])))
    data = GROUPED.assign(y=[1, 4, 2, 3, 5, 0])
    assert rtjax.log_likelihood(data, own, {}, 2) == pytest.approx(stats.binom.logpmf([4, 3, 0], 5, 0.3).sum())
    with pytest.raises(rtjax.InputError, match="Some groups have no y on day 1"):
        rtjax.bind(data[1:], own)


@pytest.mark.parametrize(
    "data, own, message",
    [
        (GROUPED, model(site="z"), "no column 'z'"),
        (GROUPED, model(), "more than one row for day 1"),
        (GROUPED, model(lambda day: jnp.zeros(3)), "observes 3 groups"),
        (GROUPED, model(lambda day: jnp.zeros(2), groups=("a", "b")), "groups are a, b"),
        (GROUPED, model(lambda day: jnp.zeros(2), covariates=("w",)), "differs between the groups"),
        (GROUPED[::2], model(lambda day: 1.0, family=dist.Poisson), "no whole numbers"),
        (GROUPED[1::2], model(family=dist.LogNormal), "negative y on day 1"),
        (GROUPED[::2].assign(y=["1", "two", "3"]), model(), "'two' in column 'y'"),
        (GROUPED[::2], model(lambda day: day.covariates["w"]), "List that column"),
        (GROUPED[::2], model(time_unit="fortnight"), "time_unit cannot be"),
        (GROUPED[::2].assign(day=[0.1, 0.3137, 0.8391]), model(), "not on an even grid"),
        (DAILY.assign(date=DAILY["date"].where(DAILY.index != 3)), model(site="cases"), "'date' is empty"),
        (DAILY, model(site="cases", time_unit="week"), "not a whole number of the model's steps"),
    ],
)
def test_a_mismatch_names_its_fix(data, own, message):
    with pytest.raises(rtjax.InputError, match=message):
        rtjax.bind(data, own)


def test_covariates_go_by_date_and_must_cover_the_forecast():
    data = DAILY.assign(temperature=np.arange(40.0), cases=DAILY["cases"].where(DAILY.index < 35))
    problem = rtjax.bind(data[::-1], Weather(), horizon=5, start="2024-01-11")
    assert problem.series.inputs.covariates["temperature"].tolist() == list(range(10, 40))
    with pytest.raises(rtjax.InputError, match="forecast needs temperature for 2024-02-10 to 2024-02-11.*--horizon 5"):
        rtjax.bind(data, Weather(), horizon=7)
    with pytest.raises(rtjax.InputError, match="no temperature for 2024-01-04"):
        rtjax.bind(data.assign(temperature=data["temperature"].where(data.index != 3)), Weather())


def looking_up(length, how):
    values = np.linspace(1, 2, length)
    return model(lambda day: how(jnp.asarray(values), day.index), "cases", dist.Poisson)


LOOKUPS = {
    "plain": lambda values, index: values[index],
    "take": lambda values, index: jnp.take(2 * values, index),
    "matrix": lambda values, index: jnp.stack([values, values], axis=1)[index] @ jnp.ones(2),
    "jitted": jax.jit(lambda values, index: values[index]),
    "in substeps": lambda values, index: substeps(lambda x, dt: x + dt * values[index], 0.0, 2),
}


@pytest.mark.parametrize("how", LOOKUPS.values(), ids=LOOKUPS)
def test_an_array_under_day_index_may_not_be_short_or_shifted(how):
    rtjax.bind(DAILY, looking_up(47, how), horizon=7)
    with pytest.raises(rtjax.InputError, match="array of 43 values, which has none for 2024-02-13 to 2024-02-16"):
        rtjax.bind(DAILY, looking_up(43, how), horizon=7)
    for length in (40, 47):
        with pytest.raises(rtjax.InputError, match="10 steps into .* wrong dates"):
            rtjax.bind(DAILY, looking_up(length, how), horizon=7, start="2024-01-11")
    assert "index-shifted" in laid_out(DAILY, looking_up(37, how), 7, start="2024-01-11")[1]


@pytest.mark.parametrize(
    "how",
    [
        lambda values, index: values[jnp.minimum(index, 9)],
        lambda values, index: values[index % 7],
        lambda values, index: jnp.where(index < 10, values[index], 1.0),
        lambda values, index: 1 + (index < 10) * values[index],
        lambda values, index: jax.lax.cond(index < 10, lambda: values[index], lambda: 1.0),
    ],
)
def test_a_guarded_lookup_is_allowed(how):
    assert not laid_out(DAILY, looking_up(10, how), 7)[1]
