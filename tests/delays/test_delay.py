"""Delays fitted to simulated pairs of dates."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

import rtjax
from inference import delay_recovery as study
from rtjax.cli.app import app
from rtjax.delays.posterior import PairCounts, fit_family, quantiles
from rtjax.epidemiology.durations import FAMILIES, Duration

TRUE = study.distributions()


def simulated(family, pairs, seed):
    return study.outbreak(TRUE[family], study.growth_rate(TRUE[family]), pairs, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def dated():
    return simulated("gamma", 400, 0).apply(lambda day: pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_is_that_of_numerical_integration(family):
    def within(days):
        return integrate.quad(lambda u: TRUE[family].cdf(days + 1 - u), 0, 1)[0]

    delay, longest = np.array([2, 5, 5, 11]), np.array([3, 9, 9, 30])
    exact = sum(np.log((within(d) - within(d - 1)) / within(t)) for d, t in zip(delay, longest, strict=True))
    found = PairCounts.of(delay, longest).log_likelihood(family, np.array(study.MEAN), np.array(study.SD / study.MEAN))
    assert found == pytest.approx(exact, abs=1e-4)


def test_the_grid_agrees_with_a_far_finer_one():
    seen = simulated("lognormal", 150, 1).astype(int)
    tally = PairCounts.of((seen["report"] - seen["onset"]).to_numpy(), study.DAYS - 1 - seen["onset"].to_numpy())
    means, variations = np.geomspace(3, 40, 500), np.geomspace(0.2, 2, 80)
    surface = tally.log_likelihood("lognormal", means[:, None], variations)
    mass = np.cumsum(np.exp(surface - surface.max()).sum(axis=1))
    grid = fit_family(tally, "lognormal")
    exact = means[np.searchsorted(mass / mass[-1], [0.05, 0.95])]
    assert quantiles(grid.means, grid.weights, [0.05, 0.95]) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_growing_outbreak_gives_its_family_and_mean(family):
    seen = simulated(family, 20_000, 2)
    fitted = rtjax.delay(seen, "onset", "report")
    error = np.ptp(fitted.mean_interval) / (2 * stats.norm.ppf(0.95))
    assert (seen["report"] - seen["onset"]).mean() < 0.8 * study.MEAN
    assert (fitted.family, fitted.notices) == (family, ())
    assert abs(fitted.mean - study.MEAN) < 4 * error < 0.05 * study.MEAN
    assert fitted.counts[family].sum() == pytest.approx(20_000)


@pytest.mark.heavy
@pytest.mark.agreement
def test_intervals_cover():
    fits = [rtjax.delay(simulated(FAMILIES[seed % 3], 300, seed), "onset", "report") for seed in range(400)]
    covered = np.mean([fit.mean_interval[0] <= study.MEAN <= fit.mean_interval[1] for fit in fits])
    assert abs(covered - 0.9) < 3 * np.sqrt(0.9 * 0.1 / 400)
    assert np.mean([fit.mean for fit in fits]) == pytest.approx(study.MEAN, rel=0.05)


def test_end_leaves_out_what_came_later_and_bad_rows_are_counted(dated):
    whole = rtjax.delay(dated, "onset", "report", end="2024-02-04", family="gamma")
    cut = dated[dated["report"] <= "2024-02-04"]
    bad = pd.DataFrame({"onset": pd.to_datetime(["2024-01-09", None]), "report": pd.Timestamp("2024-01-05")})
    fitted = rtjax.delay(pd.concat([cut, bad]), "onset", "report", family="gamma")
    assert fitted.distribution == whole.distribution == str(Duration.of(fitted))
    assert [notice.code for notice in fitted.notices] == ["incomplete-pairs", "impossible-delays"]


def test_doubtful_fits_say_so():
    rng = np.random.default_rng(3)
    onset = rng.integers(0, 100, 600)
    two_peaks = pd.DataFrame({"a": onset, "b": onset + rng.choice([2, 3, 14, 15], 600)})
    assert [notice.code for notice in rtjax.delay(two_peaks, "a", "b", end=200).notices] == ["delay-misfit"]
    early = study.outbreak(stats.gamma(3, scale=30), 0.05, 200, rng)
    assert not rtjax.delay(early, "onset", "report", end=15 + int(early["report"].min())).reliable


@pytest.mark.parametrize(
    ("columns", "rows", "message"),
    [(("report", "onset"), 400, "Swap"), (("onset", "sample"), 400, "no column"), (("onset", "report"), 9, "least 10")],
)
def test_bad_input(dated, columns, rows, message):
    with pytest.raises(rtjax.InputError, match=message):
        rtjax.delay(dated[:rows], *columns)


def test_the_command_writes_a_delay_and_spares_a_users_table(dated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RTJAX_CACHE", str(tmp_path / "cache"))
    dated.to_csv("cases.csv", index=False)

    def run(*words):
        return CliRunner().invoke(app, ["delay", "cases.csv", "--from", "onset", "--to", "report", *words])

    assert run("--out", "delay.csv", "--family", "weibull", "--plot", "delay.png").exit_code == 0
    result, fitted = run("--out", "delay.csv"), rtjax.delay(dated, "onset", "report")
    assert f"--delay {fitted.distribution}" in result.output and "incubation" in result.output
    assert Duration.of("delay.csv").mean == pytest.approx(fitted.mean, rel=0.01)
    (tmp_path / "own.csv").write_text(own := "day,probability\n1,1\n")
    assert (run("--out", "own.csv").exit_code, (tmp_path / "own.csv").read_text()) == (2, own)
