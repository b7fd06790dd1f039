"""Real schedulers, workers and drivers, each a process of its own on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import rtjax
from rtjax import InputError, RtjaxError
from rtjax.batches import execution
from tests.batches.regions import FATAL, Level, regions, starting_with

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

ROOT = Path(__file__).resolve().parents[2]
NAMES = [f"region {number}" for number in range(10)]
DRIVER = """
import sys, rtjax
from tests.batches.regions import Level
if __name__ == "__main__":
    rtjax.batch(sys.argv[1], Level(), by="region", out=sys.argv[2], workers=2)
"""


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def results(folder):
    return {name: (folder / name).read_bytes() for name in ("estimates.csv", "status.csv", "index.html")}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The data, and the results of a run in this process."""
    folder = tmp_path_factory.mktemp("undisturbed")
    regions(NAMES).to_csv(folder / "regions.csv", index=False)
    return folder / "regions.csv", results(
        rtjax.batch(folder / "regions.csv", Level(), by="region", out=folder / "out").folder
    )


@pytest.fixture
def start(tmp_path):
    """Starts Python in a folder of its own, with fits that log their process and take a while."""
    processes = []
    environment = os.environ | {"PYTHONPATH": str(ROOT), "LEVEL_LOG": str(tmp_path / "log"), "LEVEL_SECONDS": "0.4"}
    (tmp_path / "log").touch()

    def start(*arguments):
        (home := tmp_path / f"process-{len(processes)}").mkdir()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen([sys.executable, *map(str, arguments)], cwd=home, env=environment, **quiet))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_a_worker_killed_in_the_middle_of_a_fit_changes_nothing(undisturbed, start, tmp_path):
    data, expected = undisturbed
    card, quiet = (
        tmp_path / "scheduler.json",
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    scheduler = start("-m", "distributed.cli.dask_scheduler", "--port", "0", "--scheduler-file", card, *quiet)
    address = json.loads(wait_for(lambda: card.exists() and card.read_text()))["address"]
    workers = [
        start("-m", "distributed.cli.dask_worker", address, "--no-nanny", "--nthreads", "1", *quiet) for _ in "ab"
    ]
    victim, log = workers[0], tmp_path / "log"

    def kill_on_its_next_fit(task, done, total):
        if task == "Fitting" and done == 1:
            before = log.read_text().split().count(str(victim.pid))
            wait_for(lambda: log.read_text().split().count(str(victim.pid)) > before)
            victim.kill()

    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        rtjax.batch(data, Level(), by="region", out=tmp_path / "out", scheduler=client, progress=kill_on_its_next_fit)
        assert client.status == "running" and len(client.nthreads()) == 1
    assert results(tmp_path / "out") == expected
    assert len(log.read_text().split()) > len(NAMES)  # the fit that was cut short was run again
    assert not any(any(folder.iterdir()) for folder in tmp_path.glob("process-*"))  # no shared disk

    # The one worker that is left, by the scheduler's address.
    assert rtjax.batch(regions(["a"]), Level(), by="region", out=tmp_path / "other", scheduler=address).ok

    def kill_the_scheduler(task, done, total):
        if done:
            scheduler.kill()

    with pytest.raises(RtjaxError, match="connection to the Dask scheduler was lost"):
        rtjax.batch(data, Level(), by="region", out=tmp_path / "cut", scheduler=address, progress=kill_the_scheduler)
    assert rtjax.batch(data, Level(), by="region", out=tmp_path / "cut").reused >= 1


def test_a_batch_that_loses_every_worker_says_so_and_ends(undisturbed, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(execution, "_LOST_SECONDS", 0.5)
    data, expected = undisturbed
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **quiet
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):

        def close_the_worker(task, done, total):
            if done == 1:
                client.sync(cluster.workers[0].close)

        cut = rtjax.batch(data, Level(), by="region", out=tmp_path, scheduler=client, progress=close_the_worker)
    lost = cut.status["reason"].str.startswith("Every Dask worker was lost")
    assert 1 <= (~lost).sum() <= 3 and "No Dask worker is left" in caplog.text
    assert rtjax.batch(data, Level(), by="region", out=tmp_path).reused == (~lost).sum()
    assert results(tmp_path) == expected


def test_a_killed_driver_resumes_to_the_same_results_and_listens_only_on_loopback(undisturbed, start, tmp_path):
    data, expected = undisturbed
    out = tmp_path / "out"
    driver = start("-c", DRIVER, data, out)
    wait_for(lambda: len(list(out.glob("fits/*/*/estimates.csv"))) >= 3)
    family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
    hosts = {c.laddr.ip for process in family for c in process.net_connections() if c.status == psutil.CONN_LISTEN}
    driver.kill()
    driver.wait()
    assert hosts == {"127.0.0.1"}
    assert not (out / "estimates.csv").exists()

    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(gone, family)))
    resumed = rtjax.batch(data, Level(), by="region", out=out)
    assert 2 <= resumed.reused < len(NAMES)
    assert results(out) == expected


@pytest.mark.heavy
@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_stops_the_workers_without_a_traceback(tmp_path):
    regions([str(number) for number in range(200)]).to_csv(tmp_path / "regions.csv", index=False)
    line = "-m rtjax.cli batch regions.csv --by region --model cori --generation-time fixed:4 --workers 2 --out out"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:
        wait_for(lambda: list(tmp_path.glob("out/fits/*/*/estimates.csv")), 300)
        os.killpg(driver.pid, signal.SIGINT)
        errors = driver.communicate(timeout=120)[1].decode()
    assert driver.returncode == 130 and errors.startswith("Interrupted") and errors.count("\n") == 1, errors


@pytest.mark.heavy
def test_a_series_that_kills_every_worker_fails_alone(tmp_path):
    table = starting_with(regions(["a", "fatal", "b", "c", "d"]), fatal=FATAL)
    status = rtjax.batch(table, Level(), by="region", out=tmp_path, workers=1).status.set_index("series")
    assert status["status"].to_dict() == {"a": "ok", "b": "ok", "c": "ok", "d": "ok", "fatal": "failed"}
    assert "died" in status["reason"]["fatal"]


@pytest.mark.heavy
def test_workers_give_the_renewal_model_the_results_of_one_process(tmp_path):
    options = {"by": "region", "generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}
    here = rtjax.batch(regions("abc"), out=tmp_path / "here", **options)
    there = rtjax.batch(regions("abc"), out=tmp_path / "there", workers=2, **options)
    assert here.ok and results(there.folder) == results(here.folder)


def test_a_scheduler_that_does_not_answer_is_an_input_error(tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf, pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
        deaf.bind(("127.0.0.1", 0))
        rtjax.batch(
            regions(["a"]), Level(), by="region", out=tmp_path, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        )


def test_without_dask_a_batch_runs_here_and_workers_name_the_extra(tmp_path, monkeypatch):
    for module in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    assert rtjax.batch(regions(["a"]), Level(), by="region", out=tmp_path).ok
    with pytest.raises(InputError, match=r"\[cluster\]"):
        rtjax.batch(regions(["a"]), Level(), by="region", out=tmp_path, workers=2)
