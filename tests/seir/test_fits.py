from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rtjax
from rtjax.data.reading import read
from rtjax.inference import PMMH, arviz_calls
from rtjax.models import SEIR, SIR
from rtjax.planning.plans import make_plan
from tests.pmmh.support import estimator_of, new_seeds
from tests.seir import oracle

pytestmark = pytest.mark.slow

STUDY = Path(__file__).parents[2] / "models" / "spannaus2021"
QUICK = PMMH(chains=2, warmup=256, draws=200)
MODEL = SIR(population=5e6, infectious_period="uniform:4.5,5.5")


@pytest.fixture(scope="module")
def data():
    return rtjax.simulate(MODEL, days=84)


@pytest.fixture(scope="module")
def fit(data):
    return rtjax.fit(data, MODEL, engine=QUICK, horizon=10)


def assert_recovers(fit, data):
    rt = fit.estimates().query("variable == 'rt'").merge(data, on="date")
    assert fit.reliable and rt["true_rt"].between(rt["lower_95"], rt["upper_95"]).mean() > 0.85
    assert (rt["median"] - rt["true_rt"]).abs().median() < 0.08


def test_sir_recovers_a_simulated_rt_and_forecasts_whole_weeks(fit, data):
    assert_recovers(fit, data)
    table = fit.estimates()
    assert set(table["variable"]) >= {"contact_rate", "infections", "susceptible", "infectious", "removed"}
    cases = table[table["variable"] == "cases"]
    assert cases["date"].tolist()[:-1] == data["date"].tolist() and cases["kind"].iloc[-1] == "forecast"
    assert data["cases"].between(cases["lower_95"].to_numpy()[:-1], cases["upper_95"].to_numpy()[:-1]).all()
    assert fit.diagnostics["filter"] == "guided" and fit.evidence.se < 0.1


def test_the_guided_likelihood_is_that_of_a_large_bootstrap_filter(data):
    problem, rng = MODEL.bind(read(data, MODEL.needs), 10), np.random.default_rng(0)
    vector = np.array([0.0, -2.0, -2.0, 0.0])
    with jax.enable_x64(True):
        guided = estimator_of(problem, 64, guided_from=vector + 0.5)
        small = guided.all(np.tile(vector, (160, 1)), new_seeds(rng, 160)).log_likelihood
        large = estimator_of(problem, 100_000).all(np.tile(vector, (16, 1)), new_seeds(rng, 16)).log_likelihood
    ratios = [np.exp(logs - small.mean()) for logs in (small, large)]
    error = np.hypot(*(each.std(ddof=1) / len(each) ** 0.5 for each in ratios))
    assert abs(ratios[0].mean() - ratios[1].mean()) < 4 * error < 0.6


@pytest.mark.parametrize("file", sorted(STUDY.glob("*.toml")), ids=lambda file: file.stem)
def test_each_run_file_takes_the_papers_weeks(shared, file):
    plan = make_plan(config=file)
    table = rtjax.datasets.load(f"spannaus2021-{file.stem.rsplit('-', 2)[0]}", shared / "data")
    problem = plan.model.bind(read(table, plan.model.needs, plan.reading), plan.horizon)
    assert (problem.series.mask["cases"].sum(), problem.fitted_steps, len(problem.days)) == (25, 175, 182)
    assert np.sum(problem.series.inputs.period[:175] == 0) == (28 if "varying" in file.stem else 175)


@pytest.mark.heavy
@pytest.mark.agreement
def test_pmmh_agrees_with_nuts(data):
    fits = [rtjax.fit(data, MODEL, engine=engine, horizon=10).posterior for engine in ("pmmh", "nuts")]
    for name in ("rt", "volatility", "overdispersion", "reporting_rate", "infectious_period"):
        first, second = (np.log((each.series | each.parameters)[name].astype(float)) for each in fits)
        for power in (1, 2):
            a, b = ((draws - first.mean(axis=(0, 1))) ** power for draws in (first, second))
            error = np.hypot(arviz_calls.mcse(a), arviz_calls.mcse(b))
            assert np.all(np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) < 4 * error), name


@pytest.mark.heavy
@pytest.mark.parametrize("rates, truth", [([0.2, 0.7], "varying"), ([0.5, 0.5], "constant")])
def test_bayes_factors_favour_the_true_reporting_model(rates, truth):
    common = {"population": 5e6, "infectious_period": "uniform:4.5,5.5"}
    changing = common | {"reporting_changes": ["2024-01-29"]}
    table = rtjax.simulate(SIR(**changing, reporting_rate=rates), days=84)
    models = {"constant": SIR(**common), "varying": SIR(**changing)}
    result = rtjax.compare({name: rtjax.fit(table, model, engine=QUICK, horizon=10) for name, model in models.items()})
    assert result.table.set_index("run")["probability"][truth] > 0.6


@pytest.mark.heavy
def test_sir_compares_with_the_renewal_model_on_the_same_weeks():
    """With all known but the overdispersion, the evidence of sir is one integral of SciPy's negative binomial."""
    known = {"infectious_period": 5, "volatility": 0, "reporting_rate": 0.5, "initial_contact_rate": 0.24}
    model = SIR(population=5e6, **known, overdispersion="uniform:0.02,0.3", initial_infectious=(1e-4, 1.00001e-4))
    means = 2.5e6 * np.diff(oracle.solve(np.full(84, 0.24), 0.2, None, [1 - 1e-4, 0.0, 1e-4])[3, ::7])
    cases = np.random.default_rng(0).negative_binomial(100, 100 / (100 + means))
    data = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=12, freq="7D"), "cases": cases})
    sizes = np.linspace(0.02, 0.3, 2000)[:, None] ** -2
    exact = special.logsumexp(stats.nbinom.logpmf(cases, sizes, sizes / (sizes + means)).sum(axis=1), b=1 / 2000)

    filters = rtjax.inference.Particle(particles=5000, chains=8)
    fit = rtjax.fit(data, model, engine=filters, horizon=10, cumulative=False)
    assert fit.evidence.log == pytest.approx(exact, abs=4 * fit.evidence.se + 0.02)
    renewal = rtjax.fit(data, generation_time="gamma:5,5", delay="fixed:0", horizon=10, cumulative=False)
    result = rtjax.compare({"sir": fit, "renewal": renewal})
    # A rival beats the true model by the factor e^3 with a chance below e^-3. It pays up to 5 for each of the level,
    # the growth and its bend, which it must learn; a likelihood without its constant would be off by hundreds.
    assert -3 < exact - renewal.evidence.log < 15
    factors = result.table.set_index("run")["log_bayes_factor"]
    assert factors["sir"] - factors["renewal"] == pytest.approx(fit.evidence.log - renewal.evidence.log)
    assert result.estimates().query("variable == 'cases'")["date"].tolist()[:-1] == data["date"].tolist()
    with pytest.raises(rtjax.InputError, match="different data"):
        rtjax.compare(fit, rtjax.fit(data[1:], model, engine=filters, horizon=17, cumulative=False))


@pytest.mark.heavy
def test_seir_recovers_rt_from_daily_counts_with_its_defaults():
    model = SEIR(population=5e6)
    table = rtjax.simulate(model, scenario="daily", days=80)
    assert_recovers(rtjax.fit(table, model), table)
