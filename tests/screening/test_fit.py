"""Whole fits. All share one shape, so that one compilation serves them."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.inference import PMMH, SVI
from tests.screening.programmes import PCR, SEROLOGY, model

pytestmark = pytest.mark.slow

SURVEY = model(tested_fraction=0.02, **PCR)


def rows(fitted, variable):
    return fitted.estimates().query("variable == @variable").reset_index(drop=True)


def steady(tested, positive, days=80):
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days), "tested": tested, "positive": positive})


@pytest.fixture(scope="module")
def outbreak():
    data = rtjax.simulate(SURVEY, days=80, seed=1)
    return data, rtjax.fit(data, SURVEY)


def test_it_finds_an_outbreak(outbreak):
    data, fitted = outbreak
    assert fitted.reliable
    rt, infections = rows(fitted, "rt")[:80], rows(fitted, "infections")[:80]
    assert (rt["median"] - data["true_rt"]).abs().mean() < 0.6 * (1 - data["true_rt"]).abs().mean()
    assert data["true_infections"].between(infections["lower_95"], infections["upper_95"]).mean() > 0.8


def test_it_reports_the_days_of_the_data_and_the_forecast(outbreak, tmp_path):
    data, fitted = outbreak
    assert set(fitted.estimates()["variable"]) == {"rt", "infections", "growth_rate", "positive", "prevalence"}
    rt = rows(fitted, "rt")
    assert rt["date"][0] == data["date"][0]
    assert rt["kind"].value_counts().to_dict() == {"estimate": 69, "partial": 11, "forecast": 14}
    fitted.save(tmp_path / "out")
    assert rtjax.load(tmp_path / "out").plan.model == SURVEY


def test_intervals_are_calibrated_in_a_longitudinal_programme():
    """Errors in posterior sds have a root mean square of 1. A series is worth four independent ones."""
    settings, errors = model(design="longitudinal", retest_days=7, tested_fraction=0.1, **PCR), []
    for seed in range(8):
        data = rtjax.simulate(settings, scenario=settings.scenarios[seed % 2], days=80, seed=seed)
        rt = rows(rtjax.fit(data, settings), "rt")[:80]
        errors.append((rt["mean"] - data["true_rt"]) / rt["sd"])
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=3 / np.sqrt(2 * 8 * 4))


def test_no_positives_at_all_is_an_answer_with_a_warning():
    fitted = rtjax.fit(steady(100, 0), SURVEY)
    assert "few-cases" in [notice.code for notice in fitted.notices]
    assert rows(fitted, "prevalence")["upper_95"][40] < 0.005


def test_false_positives_are_not_infections():
    prevalence = rows(rtjax.fit(steady(400, 8), model(specificity=0.98, **PCR)), "prevalence")
    assert prevalence["upper_90"][40] < 0.006


def test_counts_that_the_design_cannot_explain_are_flagged():
    fitted = rtjax.fit(steady(400, [0, 30] * 40), SURVEY)
    assert "poor-fit" in [notice.code for notice in fitted.notices]


@pytest.mark.heavy
@pytest.mark.parametrize(("seed", "share"), list(enumerate([0.3, 0.6] * 3)))
def test_serology_puts_a_standing_level_down_to_the_past(seed, share):
    survey = model(tested_fraction=0.025, **SEROLOGY)
    data = rtjax.simulate(survey, days=80, seed=seed)
    data["positive"] += np.random.default_rng(seed).binomial(data["tested"], 0.9 * share)
    fitted = rtjax.fit(data, survey)
    assert not any(notice.code.startswith("approximation-") for notice in fitted.notices)
    assert np.median(fitted.posterior.parameters["past_infected"]) == pytest.approx(share, abs=0.05)


@pytest.mark.heavy
@pytest.mark.agreement
def test_the_fast_engines_are_close_to_the_exact_one():
    settings = model(tested_fraction=0.005, **PCR)
    data = rtjax.simulate(settings, days=60, seed=1)
    exact = rows(rtjax.fit(data, settings, engine=PMMH(chains=2, draws=300, ess=100), horizon=0), "rt")
    for engine, sds in (("laplace", 0.25), ("svi", 0.8)):
        found = rows(rtjax.fit(data, settings, engine=engine, horizon=0), "rt")
        assert ((found["median"] - exact["median"]).abs() / exact["sd"]).mean() < sds


@pytest.mark.heavy
def test_the_papers_gradient_reaches_the_top_or_says_that_it_has_not(shared):
    table = pd.read_csv(shared / "benchmarks" / "screening.csv").query("series == 'outbreak-pcr-uniform-0.01-0'")
    settings = model(population=100_000, design="uniform", tested_fraction=0.01, test_delay="gamma:3,2", **PCR)

    def checks(seed=0, **engine):
        return rtjax.fit(table[["date", "positive"]], settings, engine=SVI(**engine), horizon=0, seed=seed).diagnostics

    quiet, paper = checks(relaxed=False), {"estimator": "paper", "warm_start": False}
    assert quiet["converged"]
    top = quiet["objective"]
    large, short = checks(**paper, batch=256), checks(**paper, max_iterations=100)
    assert large["converged"] and large["objective"] > top - 3
    assert not short["converged"] and short["objective"] < top - 10
    for small in (checks(seed, **paper, max_iterations=2000) for seed in (7, 9)):
        assert not small["converged"] or small["objective"] > top - 5
