"""What can be checked without fitting."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import rtjax
from rtjax.core.settings import build, to_plain
from rtjax.data.reading import read
from rtjax.epidemiology.durations import Duration
from rtjax.errors import InputError
from rtjax.models import Renewal
from rtjax.models.renewal import binding
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.signals import truncation
from rtjax.planning.plans import make_plan
from rtjax.statespace import generative, sites

EXAMPLES = Path(__file__).parents[2] / "models" / "surveillance"
TABLE = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=40), "cases": 50 + np.arange(40) % 5})


def bind(table=TABLE, **settings):
    model = Renewal(generation_time="gamma:4.7,2.9", **settings)
    return model.bind(read(table, model.needs), 14)


def test_the_generation_time_is_required_and_the_error_shows_one():
    with pytest.raises(InputError, match="--generation-time gamma:4.7,2.9"):
        rtjax.fit(TABLE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population": 1000}, "more than the population"),
        ({"interventions": ["2025-01-01"]}, "2025-01-01 is not after the first day"),
        ({"holidays": [3]}, "write it like 2024-03-31"),
        ({"delay_uncertainty": (1, 1)}, "needs a delay"),
        ({"positive_delay": "gamma:11,5"}, "--model screening"),
        ({"delay": "fixed:3", "delay_uncertainty": (1, 1)}, "Only a gamma"),
        ({"clean": False, "table": TABLE.assign(cases=TABLE.cases.where(TABLE.index != 9, -4))}, "2024-01-10"),
    ],
)
def test_contradictions_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        bind(**settings)


def test_incubation_and_delay_add_up():
    pmf = bind(incubation="lognormal:5,2", delay="gamma:3,2").dynamics.signals[0].kernel.nominal
    assert pmf @ np.arange(len(pmf)) == pytest.approx(8, abs=0.05)


def test_an_uncertain_kernel_is_the_discretisation_at_its_own_mean_and_sd():
    kernel = Kernel.of(Duration.of("gamma:5,2"), first_day=1, uncertainty=(1.0, 0.5))
    drawn = sites.call(kernel.sample, "time", draw=lambda *_: np.array([0.8, -0.3]))
    exact = Duration.of(f"gamma:{drawn.outputs['time_mean']},{drawn.outputs['time_sd']}").pmf(first_day=1)[1:]
    assert np.asarray(drawn.value)[: len(exact)] == pytest.approx(exact, abs=0.004)


def test_the_program_follows_the_renewal_equation_and_numpyro_can_score_it():
    problem = bind(delay="gamma:7,3.5", weekday_effect=False)
    fixed = {"infection_noise": np.zeros(64), "_log_first_pressure": 9.0, "transmission_overdispersion": 1e-4}
    drawn = generative.simulate(problem.dynamics, problem.series.inputs, jax.random.key(0), fixed)
    pressure = np.convolve(drawn["infections"], Duration.of("gamma:4.7,2.9").pmf(first_day=1))[30:64]
    assert np.asarray(drawn["infections"][30:]) == pytest.approx(np.asarray(drawn["rt"][30:]) * pressure, rel=0.005)
    latent = {name: value for name, value in drawn.items() if name != "cases"}

    def density(values):
        return log_density(generative.program, (problem.dynamics, problem.series), {}, values)[0]

    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.jit(jax.value_and_grad(density))(latent)))


def test_reporting_delays_are_learned_by_weekday():
    """Nothing is reported on a Sunday: what is due then comes on Monday."""
    cells = []
    for date in pd.date_range("2024-01-01", "2024-03-31"):
        for late, count in enumerate([5000, 3000, 2000]):
            due = date + pd.Timedelta(days=late)
            cells.append((date, due + pd.Timedelta(days=int(due.weekday() == 6)), count))
    table = pd.DataFrame(cells, columns=["date", "report_date", "cases"]).groupby(["date", "report_date"]).sum()
    table = table.reset_index()
    needs = Renewal(generation_time="fixed:4").needs
    on_wednesday = truncation.learned(read(table[table.report_date <= "2024-03-27"], needs))
    assert on_wednesday.odds == pytest.approx([1, 0.25, 0], abs=0.01)
    assert on_wednesday.sd[:2].max() < 0.1


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_example_run_files_bind_to_data_simulated_from_them(path):
    model = make_plan(config=path).model
    problem = model.bind(read(rtjax.simulate(model), model.needs), 14)
    assert {role for role, seen in problem.series.mask.items() if seen.sum() > 90} == set(model.by_role)


def test_a_weekly_row_is_as_complete_as_its_days_on_average():
    weekly = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=8, freq="7D"), "cases": [70, 60] * 4})
    problem = bind(weekly, truncation=[0.1, 0.4, 0.5])
    odds = problem.series.inputs.signals["cases"].unreported_odds[problem.fitted_steps - 1]
    assert 1 / (1 + odds) == pytest.approx((0.1 + 0.5 + 5) / 7)


def test_a_column_of_admissions_alone_is_fitted_as_cases_would_be():
    def bound(role, **options):
        settings = {"truncation": [0.1, 0.4, 0.5], "delay_uncertainty": (1, 0.5)} | options.pop("settings", {})
        plan = make_plan(generation_time="gamma:4.7,2.9", columns={role: "value"}, settings=settings, **options)
        return plan.bind(read(TABLE.rename(columns={"cases": "value"}), plan.model.needs, plan.reading))

    cases = bound("cases", delay="gamma:9,3")
    for problem in (
        bound("admissions", delay="gamma:9,3"),
        bound("admissions", settings={"admission_delay": "gamma:9,3"}),
    ):
        (signal,) = problem.dynamics.signals
        assert signal.role == "admissions" and signal.truncated
        ours, theirs = (jax.tree.leaves((each.dynamics, each.series)) for each in (problem, cases))
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(one, other)

    times = {"generation_time": "fixed:4", "columns": {"admissions": "value"}}
    both = make_plan(**times, delay="fixed:3", settings={"admission_delay": "fixed:8"})
    assert both.model.needs.required == ("cases", "admissions")
    with pytest.raises(InputError, match="Admissions need their delay"):
        make_plan(**times)


def test_blank_imports_are_zeros():
    sparse = TABLE.assign(imported=np.where(TABLE.index % 10 == 3, 2.0, np.nan))
    blank, filled = (bind(table).series.inputs.imported_pressure for table in (sparse, sparse.fillna(0)))
    assert blank == pytest.approx(filled)
    assert filled.mean() == pytest.approx(0.2, abs=0.03)


def test_the_first_snapshot_of_a_triangle_is_not_taken_for_late_reports():
    late = pd.concat([TABLE.assign(report_date=TABLE.date + pd.Timedelta(days=d), cases=500) for d in (0, 1)])
    late["report_date"] = late.report_date.clip(lower=pd.Timestamp("2024-01-25"))
    table = late.groupby(["date", "report_date"], as_index=False).sum().query("report_date <= '2024-02-09'")
    assert truncation.learned(read(table, Renewal(generation_time="fixed:4").needs)).odds == pytest.approx(
        [1], abs=0.01
    )


def test_days_after_a_signals_last_usable_row_are_partial():
    model = Renewal(generation_time="fixed:4", delay="fixed:2")
    observations = read(TABLE.assign(cases=10 * TABLE.cases.where(TABLE.index < 38, 0)), model.needs)
    assert binding.bind(model, observations, 14).partial_from == observations.first_day + 38 - 2


def test_a_generation_time_table_that_starts_at_day_1_is_refused():
    with pytest.raises(InputError, match="put a 0 in front"):
        Renewal(generation_time=[0.3, 0.4, 0.3])
    continuous = Renewal(generation_time=stats.expon(scale=2))
    assert build(Renewal, to_plain(continuous)) == continuous
