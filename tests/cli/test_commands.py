import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax import InferenceError
from rtjax.cli.app import COMMANDS, app
from rtjax.core import registry
from rtjax.workflow import fitting
from tests.results.made_up import UNRELIABLE, made_up

CORI = "--model cori --generation-time gamma:4,2"


def rtjax_(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


@pytest.fixture(autouse=True)
def cases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RTJAX_DEBUG", raising=False)
    daily = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=40), "n": 50 + np.arange(40) % 5 * 7})
    totals = [
        daily.assign(region=name, n=factor * daily["n"].cumsum(), other=1) for name, factor in (("a", 1), ("b", 2))
    ]
    pd.concat(totals).to_csv("regions.csv", index=False)
    daily.rename(columns={"n": "cases"}).to_csv("cases.csv", index=False)
    return daily


def fit_gives(monkeypatch, outcome):
    def fit(*args, **options):
        options["checkpoints"].mkdir(parents=True)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    monkeypatch.setattr(fitting, "fit_plan", fit)


def test_fit_passes_its_flags_on_and_fills_the_folder(cases):
    flags = "--where region=b --column cases=n --cumulative --start 2021-03-03 --end 2021-04-05 --seed 7 --horizon 0"
    result = rtjax_(f"fit regions.csv {CORI} {flags} --out out")
    assert result.exit_code == 0 and "Rt on 2021-04-05" in result.stdout
    assert {"estimates.csv", "draws.nc", "run.json", "summary.png", "report.html"} <= set(os.listdir("out"))
    fit = rtjax.load("out")
    np.testing.assert_array_equal(fit.observations.counts("cases").value, 2 * cases["n"][2:36])
    assert (fit.plan.seed, fit.plan.horizon) == (7, 0)


def test_where_keeps_every_value_that_it_is_given_for_a_column(cases):
    three = pd.concat(
        [cases.assign(region=name, n=times * cases["n"]) for name, times in zip("abc", (1, 2, 4), strict=True)]
    )
    three[["date", "region", "n"]].to_csv("three.csv", index=False)
    flags = "--where region=a --where region=c --sum --column cases=n --horizon 0"
    assert rtjax_(f"fit three.csv {CORI} {flags} --out out").exit_code == 0
    np.testing.assert_array_equal(rtjax.load("out").observations.counts("cases").value[-20:], 5 * cases["n"][-20:])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fit absent.csv {CORI}", "absent.csv"),
        ("fit cases.csv", "--generation-time gamma:"),
        (f"fit cases.csv {CORI} --set window", "--set takes KEY=VALUE"),
        (f"fit cases.csv {CORI} --column cases=a --column cases=b", "twice"),
        (f"fit cases.csv {CORI} --config a.toml --config b.toml", "rtjax batch"),
        (f"fit cases.csv {CORI} --horizon soon", "--horizon"),
        (f"fit cases.csv {CORI} --set [bold]x=1", "'[bold]x'"),
        ("models renewl", "Did you mean 'renewal'"),
        ("simulate --out cases.csv", "is not as rtjax wrote it"),
    ],
)
def test_bad_input_exits_2_with_a_message_and_writes_nothing(line, message):
    result = rtjax_(line)
    assert result.exit_code == 2 and message in result.stderr
    assert sorted(os.listdir()) == ["cases.csv", "regions.csv"]


def test_an_unwritable_folder_is_refused_before_fitting(monkeypatch):
    fit_gives(monkeypatch, AssertionError("the fit was started"))
    result = rtjax_(f"fit cases.csv {CORI} --out cases.csv/out")
    assert result.exit_code == 2 and "cases.csv is not a folder" in result.stderr


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InferenceError("Try nuts."), 1, "Error: Try nuts."),
        (KeyboardInterrupt(), 130, "Interrupted"),
        (MemoryError(), 1, "out of memory"),
        (ZeroDivisionError("oops"), 1, "RTJAX_DEBUG=1"),
    ],
)
def test_a_failure_is_a_message_and_leaves_the_checkpoints(monkeypatch, error, status, message):
    fit_gives(monkeypatch, error)
    result = rtjax_(f"fit cases.csv {CORI} --out out")
    assert result.exit_code == status and message in result.stderr
    assert os.listdir("out") == [".rtjax-checkpoints"]


def test_an_unreliable_fit_is_saved_and_exits_1(monkeypatch, tmp_path):
    fit_gives(monkeypatch, made_up(notices=(UNRELIABLE,)))
    result = rtjax_(f"fit cases.csv {CORI} --out out")
    assert result.exit_code == 1 and "UNRELIABLE" in result.stdout
    assert json.loads((tmp_path / "out" / "run.json").read_text())["reliable"] is False
    assert ".rtjax-checkpoints" not in os.listdir("out")


def test_forecasts_are_exported_in_the_hub_format(monkeypatch):
    fit = made_up()
    fit_gives(monkeypatch, fit)
    assert rtjax_(f"fit cases.csv {CORI} --forecasts --out out").exit_code == 0
    daily = pd.read_csv("out/forecasts.csv").query("output_type_id == 0.5")
    np.testing.assert_allclose(daily["value"], np.median(fit.posterior.series["cases"][..., -7:], axis=(0, 1)))
    assert (
        pd.to_datetime(rtjax.load("out").forecasts(weekly=True)["target_end_date"]).dt.day_name().eq("Saturday").all()
    )


def test_a_fit_without_a_forecast_is_saved_before_forecasts_are_refused():
    result = rtjax_(f"fit cases.csv {CORI} --weekly --horizon 0 --out out")
    assert result.exit_code == 2 and "without forecasts.csv" in result.stderr and rtjax.load("out").plan.weekly


@pytest.mark.parametrize("model", registry.MODELS)
def test_simulate_prints_a_command_that_suits_its_file(model, monkeypatch):
    def stop_after_binding(plan, observations, **options):
        raise InferenceError(f"{plan.model.bind(observations, plan.horizon).fitted_steps} steps to fit")

    result = rtjax_(f"simulate --model {model} --out 'my data.csv'")
    assert result.exit_code == 0 and "true_rt" in pd.read_csv("my data.csv")
    monkeypatch.setattr(fitting, "fit_observations", stop_after_binding)
    assert "steps to fit" in rtjax_(result.stdout.splitlines()[-1].strip().removeprefix("rtjax ")).stderr


def test_simulate_replaces_only_a_file_that_it_wrote_and_nobody_changed(tmp_path, monkeypatch):
    monkeypatch.setenv("RTJAX_CACHE", str(tmp_path / "cache"))
    assert [rtjax_(f"simulate --days 20 --seed {seed} --out made.csv").exit_code for seed in (1, 2)] == [0, 0]
    made = Path("made.csv").read_text()
    for name, text in (("lab.csv", "date,tested,true_positives\n2024-01-01,9,1\n"), ("made.csv", f"{made}2025,1\n")):
        Path(name).write_text(text)
        assert (rtjax_(f"simulate --days 20 --out {name}").exit_code, Path(name).read_text()) == (2, text)


def test_models_lists_everything_with_its_settings():
    listing = rtjax_("models").stdout
    for name in registry.MODELS | registry.BASELINES | registry.ENGINES:
        assert f"\n  {name} " in listing
        assert "Settings, for --set" in rtjax_(f"models {name}").stdout
    assert "Required." in rtjax_("models renewal").stdout and "cumulative" in rtjax_("models data").stdout


def test_the_demo_recovers_the_true_rt():
    result = rtjax_("demo --out out")
    assert result.exit_code == 0 and "simulated" in result.stdout
    rt = pd.read_csv("out/estimates.csv", parse_dates=["date"]).query("variable == 'rt' and kind == 'estimate'")
    model = rtjax.load("out").plan.model
    truth = rtjax.simulate(model).astype({"date": rt["date"].dtype}).merge(rt, on="date")
    error = (truth["median"] - truth["true_rt"]).abs().mean()
    assert error < 0.3 * (truth["true_rt"] - truth["true_rt"].median()).abs().mean()  # against the best constant


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from rtjax.cli import main\n"
        "for command in [[], *([name] for name in sys.argv[1:])]:\n"
        "    sys.argv[1:] = [*command, '--help']\n"
        "    try: main()\n"
        "    except SystemExit as stop: assert not stop.code\n"
        "assert not {'jax', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": "unused"}
    done = subprocess.run([sys.executable, "-c", code, *COMMANDS], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Usage: rtjax") == len(COMMANDS) + 1


def test_a_ctrl_c_that_lands_in_a_finaliser_is_not_lost():
    program = """
import time, rtjax.cli, rtjax.cli.app
class Unlucky:
    def __del__(self):
        raise KeyboardInterrupt
def work(**_):
    Unlucky()
    for _ in range(400):
        time.sleep(0.05)
rtjax.cli.app.app = work
rtjax.cli.main()
"""
    run = subprocess.run(
        [sys.executable, "-c", "import signal; signal.signal(2, signal.default_int_handler)" + program],
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr) == (130, "")
