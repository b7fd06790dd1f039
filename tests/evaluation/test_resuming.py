"""A backtest that is cut short keeps its finished fits, and ends as one that was not."""

import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax.batches.execution import Failure
from rtjax.cli.app import app
from rtjax.core import registry
from rtjax.workflow.fitting import fit_observations
from tests.hubs.configs import FAILING, QUANTILES, Ladder, counts, samples, task, written

DATA = counts("2024-03-09", north=range(100, 120), south=50)
OPTIONS = {"by": "place", "origins": "2024-01-13:2024-01-27", "cumulative": False, "horizon": 21}


class Apart:
    """In the place of a pool, whose fits take long to compile: each region by itself."""

    def __init__(self, regions, deliver, seed, client):
        self.regions, self.deliver = regions, deliver

    def results(self):
        for region in self.regions:
            try:
                yield region.name, self.deliver(region.name, fit_observations(region.plan, region.observations))
            except rtjax.InferenceError as error:
                yield region.name, Failure(str(error))


@pytest.fixture
def fitted(monkeypatch):
    """The last day of each fit that is made."""
    days, estimate = [], Ladder.estimate
    monkeypatch.setattr(Ladder, "estimate", lambda *given: days.append(given[1].last_day) or estimate(*given))
    monkeypatch.setattr("rtjax.batches.pool.Pool", Apart)
    monkeypatch.setattr("rtjax.pooling.regions.check_plan", lambda plan: None)
    return days


def stop_at(number):
    def progress(task, done, total):
        if done == number:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(("pool", "left"), [(False, 3), (True, 2)])
def test_it_resumes_to_the_same_results(fitted, tmp_path, pool, left):
    hub = rtjax.Hub(written(tmp_path, task(outputs={"quantile": QUANTILES, "sample": samples()})), "a-b")
    options = OPTIONS | {"pool": pool, "hub": hub, "horizon": 14}  # too short, so that there are notices to keep
    whole = rtjax.backtest(DATA, Ladder(), **options)
    with pytest.raises(KeyboardInterrupt):
        rtjax.backtest(DATA, Ladder(), checkpoints=tmp_path / "kept", progress=stop_at(3), **options)
    fitted.clear()
    resumed = rtjax.backtest(DATA, Ladder(), checkpoints=tmp_path / "kept", **options)
    assert len(fitted) == left == 6 - resumed.reused
    for name in ("forecasts", "scores", "fits"):
        tables = (getattr(each, name).drop(columns="cpu_seconds", errors="ignore") for each in (resumed, whole))
        pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert resumed.submission._contents == whole.submission._contents and resumed.notices == whole.notices
    assert resumed.submission.notices == whole.submission.notices != ()


@pytest.mark.parametrize("pool", [False, True])
def test_only_what_changed_failed_or_was_damaged_is_redone(fitted, tmp_path, pool):
    def redone(data=DATA, **changes):
        fitted.clear()
        rtjax.backtest(data, Ladder(), checkpoints=tmp_path, **OPTIONS | {"pool": pool} | changes)
        return len(fitted)

    def revised(count):
        return DATA.assign(cases=DATA["cases"].mask(DATA["date"].eq("2024-01-27") & DATA["place"].eq("south"), count))

    one = 2 if pool else 1
    assert [redone(), redone()] == [6, 0]
    (file := next(tmp_path.iterdir())).write_bytes(file.read_bytes()[:-99])
    assert [redone(), redone(), redone(seed=1), redone(revised(60)), redone(revised(60))] == [one, 0, 6, one, 0]
    assert [redone(revised(FAILING)), redone(revised(FAILING))] == [one, one]


def test_the_command_resumes_and_leaves_nothing_behind(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "model_class", lambda name: Ladder)
    monkeypatch.setattr("rtjax.planning.plans._model", lambda *given: Ladder())
    DATA.to_csv("data.csv", index=False)
    line = shlex.split("backtest data.csv --by place --pool --origins 2024-01-13:2024-01-27 --no-cumulative --out out")
    with monkeypatch.context() as patch:
        results = Apart.results
        patch.setattr(Apart, "results", lambda pool: stop_at(4)("", len(fitted), 6) or results(pool))
        assert CliRunner().invoke(app, line).exit_code == 130
    run = CliRunner().invoke(app, line)
    assert run.exit_code == 0 and "4 of 6 fits were finished earlier" in run.output and len(fitted) == 6
    assert not list(tmp_path.glob("out/.*"))
