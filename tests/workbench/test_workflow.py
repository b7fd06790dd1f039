import re
import warnings
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import rtjax
from rtjax.cli.app import app
from tests.workbench.gaussian import DATA, NOISE, TRUE, Level, kalman

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

QUICK = {"engine": "particle", "horizon": 2, "priors": TRUE, "settings": {"engine.particles": 3000}}
GAPPED = DATA[:12].drop(index=4)


@pytest.fixture(scope="module")
def fit():
    return rtjax.fit(GAPPED, Level(), **QUICK)


@pytest.fixture(scope="module")
def prior():
    return rtjax.fit(GAPPED, Level(), engine="prior", horizon=2, priors={"persistence": 0, "scale": "uniform:1,2"})


def test_a_fit_without_rt_is_saved_and_loaded_by_year(fit, tmp_path):
    loaded = rtjax.load(fit.save(tmp_path, forecasts=True))
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    assert fit.estimates().query("kind == 'forecast' and variable == 'y'")["date"].tolist() == [1992, 1993]
    assert "year 1980 to year 1991" in repr(loaded) and loaded.latest().empty
    assert "Forecast y, year 1993" in repr(loaded) and "persistence" in repr(loaded)
    report = (tmp_path / "report.html").read_text()
    assert "year 1993" in report and not re.search(r"\bRt\b|spread|infect", re.sub(r"base64,[^\"]*", "", report))
    for group in ("posterior", "log_likelihood", "posterior_predictive", "observed_data", "predictions"):
        assert loaded.to_arviz()[group].equals(fit.to_arviz()[group])


def test_the_log_likelihood_group_is_each_rows_density_and_loo_is_exact(fit):
    data = fit.to_arviz()
    years, values = GAPPED["year"].to_numpy(), GAPPED["y"].to_numpy()
    levels = data.posterior["level"].sel(date=years).to_numpy()
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(values, levels, NOISE))

    lags = np.subtract.outer(years - 1980, np.arange(12))
    loadings = np.where(lags >= 0, TRUE["scale"] * TRUE["persistence"] ** np.abs(lags), 0)
    precision = np.linalg.inv(loadings @ loadings.T + NOISE**2 * np.eye(11))
    exact = stats.norm.logpdf(precision @ values / np.diag(precision), scale=np.diag(precision) ** -0.5).sum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a row informs its own state, so Pareto k is high
        loo = az.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=1.5)


def test_arviz_summarises_and_plots(fit, prior):
    data = fit.to_arviz(prior=prior)
    assert len(az.summary(data, var_names=["level"])) == 14
    az.plot_trace(data, var_names=["scale"], coords={})
    check = az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist
    few = {"num_pp_samples": 3} if hasattr(az, "plot_ppc") else {"num_samples": 3}
    check(data, **few)
    check(data, group="prior" if hasattr(az, "plot_ppc") else "prior_predictive", **few)


def test_the_prior_predictive_ignores_the_data_and_follows_the_replaced_priors(prior):
    drawn = prior.to_arviz()
    assert stats.kstest(drawn.prior["scale"].to_numpy().ravel(), stats.uniform(1, 1).cdf).pvalue > 1e-3
    scores = drawn.prior_predictive["y"] / np.hypot(drawn.prior["scale"], NOISE)
    assert stats.kstest(scores.to_numpy().ravel(), "norm").pvalue > 1e-3
    assert [notice.code for notice in prior.notices] == ["prior-only"]


@pytest.mark.heavy
def test_the_evidence_is_that_of_the_replaced_prior():
    data, grid = DATA[:8], np.linspace(0.02, 5, 250)
    fit = rtjax.fit(data, Level(), **QUICK | {"priors": {"persistence": 0.7, "scale": dist.Gamma(9.0, 6.0)}})
    logs = np.array([kalman(TRUE | {"scale": scale}, data["y"].to_numpy()) for scale in grid])
    exact = special.logsumexp(logs + stats.gamma.logpdf(grid, 9, scale=1 / 6), b=0.02)
    assert fit.evidence.log == pytest.approx(exact, abs=4 * fit.evidence.se)


def test_a_run_file_replaces_a_prior_of_a_built_in_model(tmp_path):
    (file := tmp_path / "run.toml").write_text(
        '[model]\nname = "sir"\npopulation = 1e6\n[priors]\nvolatility = "beta:0.1,0.02"\ninitial_contact_rate = 0.3\n'
    )
    data = pd.DataFrame({"day": np.arange(1, 21), "cases": 20 + np.arange(20) % 3})
    fit = rtjax.fit(data, config=file, engine="prior", horizon=0, priors={"infectious_period": "gamma:3,1"})
    table = fit.parameters().set_index("parameter")
    assert table.loc["volatility", "mean"] == pytest.approx(0.1, abs=4 * 0.02 / 1000**0.5)
    assert table.loc["initial_contact_rate", "median"] == 0.3
    assert "assumed-periods" not in [notice.code for notice in fit.notices]
    assert rtjax.load(fit.save(tmp_path / "out", report=False)).plan == fit.plan


@pytest.mark.parametrize(
    "priors, message",
    [
        ({"skale": 1}, "Did you mean 'scale'"),
        ({"scale": "normal:1,1"}, "all its values above 0"),
        ({"scale": 0}, "all its values above 0"),
        ({"scale": "__import__('os')"}, "is not a prior"),
        ({"scale": dist.Poisson(2.0)}, "continuous"),
        ({"scale": dist.LogNormal(np.zeros(3))}, "of one number"),
    ],
)
def test_a_bad_prior_is_refused(priors, message):
    with pytest.raises(rtjax.InputError, match=message):
        rtjax.bind(DATA, Level(), priors=priors)


def test_simulated_data_follow_the_model_and_can_be_read_again():
    table = rtjax.simulate(Level(), days=3000, parameters=TRUE)
    level = table["true_level"].to_numpy()
    assert stats.kstest(level[1:] - TRUE["persistence"] * level[:-1], stats.norm(0, TRUE["scale"]).cdf).pvalue > 1e-3
    assert stats.kstest(table["y"] - level, stats.norm(0, NOISE).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(rtjax.bind(table, Level()).series.observed["y"], table["y"])


MODEL_FILE = """
from dataclasses import dataclass
from pathlib import Path

import numpyro
import numpyro.distributions as dist

Path(__file__).with_name("imported").touch()


@dataclass
class Flat:
    mean: float = 0.0

    def prior(self):
        return None

    def initial(self, _):
        return 0.0

    def transition(self, _, state, step):
        return state

    def observe(self, _, state, step):
        numpyro.sample("y", dist.Normal(self.mean, 0.01))


class Broken(Flat):
    def transition(self, _, state, step):
        return step.temperature
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(MODEL_FILE)
    pd.concat([DATA[:9].assign(y=5.0, place=place) for place in "ab"]).to_csv("data.csv", index=False)
    return lambda line: CliRunner().invoke(app, line.split())


def test_the_command_line_takes_a_model_from_a_file(command):
    shared = "data.csv --model own.py:Flat --set mean=5 --engine particle --set engine.particles=200 --horizon 2"
    for line, file in (
        (f"fit {shared} --where place=a --out fit", "fit/estimates.csv"),
        (f"batch {shared} --by place --out batch", "batch/estimates.csv"),
        (f"backtest {shared} --by place --origins 1986 --out back", "back/forecasts.csv"),
    ):
        result = command(line)
        assert result.exit_code == 0, result.output
        assert "1 year" in result.output and not re.search(r"\b(Rt|days?)\b", result.output)
        assert pd.read_csv(file).filter(["median", "value"]).to_numpy() == pytest.approx(5, abs=0.05)
    assert "Rt" not in Path("batch/index.html").read_text()
    assert "finished earlier" in command(f"batch {shared} --by place --out batch").output


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--model own.py", "name the class"),
        ("--model absent.py:Flat", "cannot read absent.py"),
        ("--model own.py:Flot", "Did you mean 'Flat'"),
        ("--model own.py:Flat --set sd=1", "unexpected keyword argument 'sd'"),
        ("--model own.py:Broken", "own.py, line 30: AttributeError"),
    ],
)
def test_a_fault_in_the_file_is_named(command, flags, message):
    result = command(f"fit data.csv {flags}")
    assert result.exit_code == 2 and message in " ".join(result.output.split())


def test_nothing_but_the_flag_imports_code(command, tmp_path):
    (tmp_path / "run.toml").write_text('[model]\nname = "own.py:Flat"\n')
    assert "a run file never does" in " ".join(command("fit data.csv --config run.toml").output.split())
    (tmp_path / "settings.csv").write_text("place,model.name\na,own.py:Flat\nb,own.py:Flat\n")
    assert command("batch data.csv --by place --settings-table settings.csv").exit_code == 2
    assert not (tmp_path / "imported").exists()


def test_substeps_refuse_what_they_would_report_wrongly():
    class Reporting(Level):
        def transition(self, params, level, step):
            return rtjax.statespace.substeps(lambda x, dt: numpyro.deterministic("flow", x + dt), level, 4)

    with pytest.raises(rtjax.InputError, match="flow is reported within substeps"):
        rtjax.bind(DATA, Reporting())
