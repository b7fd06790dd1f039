"""Workers that are short of memory. They are paused by hand, as Dask would pause them, in this process."""

import asyncio
from contextlib import contextmanager

import pytest

import rtjax
from rtjax import InputError
from rtjax.batches import execution, workers
from tests.batches.regions import Level, regions

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


@pytest.fixture
def cluster(monkeypatch):
    """Without stealing and with every job given out at once, a job stays where it was put."""
    look, looks = workers.Watch.look, []

    def look_not_for_ever(watch, now):
        looks.append(now)
        assert len(looks) < 120, "the batch waits for ever"
        return look(watch, now)

    monkeypatch.setattr(workers.Watch, "look", look_not_for_ever)
    monkeypatch.setattr(execution, "_LOST_SECONDS", 0)

    @contextmanager
    def start(number):
        quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        config = {"distributed.scheduler.work-stealing": False, "distributed.scheduler.worker-saturation": float("inf")}
        with (
            dask.config.set(config),
            distributed.LocalCluster(
                n_workers=number, threads_per_worker=1, processes=False, protocol="tcp", memory_limit=0, **quiet
            ) as own,
            distributed.Client(own, set_as_default=False) as client,
        ):
            yield own, client

    return start


def pause(own, client):
    async def first_worker():
        (worker := own.workers[0]).status = distributed.Status.paused
        while own.scheduler.workers[worker.address].status != distributed.Status.paused:
            await asyncio.sleep(0.01)

    client.sync(first_worker)


def test_a_batch_whose_workers_have_all_paused_says_so_and_ends(cluster, tmp_path, caplog):
    with cluster(1) as (own, client):
        pause(own, client)
        cut = rtjax.batch(regions("abcde"), Level(), by="region", out=tmp_path, scheduler=client)
    assert cut.status["reason"].str.startswith("Every Dask worker has paused for lack of memory").tolist() == [True] * 5
    assert "short of memory" in caplog.text
    assert rtjax.batch(regions("abcde"), Level(), by="region", out=tmp_path).ok


def test_the_jobs_of_a_paused_worker_go_to_another(cluster, caplog):
    def jobs():
        """The first worker starts no job, and is known to have paused only once it has been given some."""
        own.workers[0].state.running = False
        yield from ((number, -number) for number in range(6))
        while not client.processing()[own.workers[0].address]:
            pass
        pause(own, client)

    with cluster(2) as (own, client):
        assert dict(execution.run_all(abs, jobs(), scheduler=client)) == {number: number for number in range(6)}
    assert "short of memory" in caplog.text


def test_more_workers_than_the_memory_holds_are_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.system.memory_limit", lambda: 4 * 2**30)
    options = {"by": "region", "generation_time": "fixed:4", "workers": 4}
    with pytest.raises(InputError, match="4.0 GB in all. Give --workers 3 or fewer"):
        rtjax.batch(regions("ab"), out=tmp_path / "out", **options)
    with pytest.raises(InputError, match="--workers 3 or fewer"):
        rtjax.backtest(regions("ab"), origins="2021-03-20", **options)
    with pytest.raises(InputError, match="--workers 15 or fewer"):
        rtjax.batch(regions("ab"), "cori", out=tmp_path / "out", **options | {"workers": 16})
    assert not list(tmp_path.iterdir())


def test_workers_that_rtjax_starts_never_pause():
    with execution.connected(1, None) as client:
        found = client.run(lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction)
    assert list(found.values()) == [False]
