"""How a batch's time and memory grow, what a second worker gains, and what the 55 US series of the NYT cost.

python inference/batch_speed.py scaling [--series 1000] [--days 60]
python inference/batch_speed.py workers [--series 1000] [--days 60]
python inference/batch_speed.py states [--data ../shared] [--workers 2] [--out DIR]

Each batch is a fresh process with the CLI's compile cache, which a small batch fills first. Holding a process to one
core needs Linux. Add --device gpu to run on one.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

SETTINGS = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}
COUNTIES = 3000


def child(request: dict[str, Any]) -> None:
    """Run one batch, and print the clock, the CPU time and this process's memory after each fit."""
    if request.pop("one_core", False):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import psutil

    import rtjax
    from rtjax.cli.cache import use_compile_cache

    use_compile_cache()
    process, marks = psutil.Process(), []

    def mark(task: str, done: int, total: int) -> None:
        if done > len(marks):
            marks.append((time.perf_counter(), time.process_time(), process.memory_info().rss / 1e6))

    result = rtjax.batch(**request, **SETTINGS, progress=mark)
    print(json.dumps({"marks": marks, "status": result.status["status"].value_counts().to_dict()}))


def timed_batch(data: Path, **options: Any) -> dict[str, Any]:
    """The whole process's wall-clock and CPU seconds, with its workers', beside what ``child`` printed."""
    with tempfile.TemporaryDirectory() as scratch:
        request = json.dumps({"data": str(data), "by": "series", "out": scratch} | options)
        started, before = time.perf_counter(), os.times()
        done = subprocess.run([sys.executable, __file__, "child", request], stdout=subprocess.PIPE, check=True)
        wall, after = time.perf_counter() - started, os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return json.loads(done.stdout) | {"wall": wall, "cpu": cpu}


def simulated(folder: Path, count: int, days: int) -> Path:
    """Outbreaks of every scenario, thinned to between all and a tenth of their cases."""
    import numpy as np
    import pandas as pd

    import rtjax

    model, rng, parts = rtjax.models.Renewal(**SETTINGS), np.random.default_rng(0), []
    for index in range(count):
        scenario = model.scenarios[index % len(model.scenarios)]
        outbreak = rtjax.simulate(model, scenario=scenario, days=days, seed=index)
        cases = rng.binomial(outbreak["cases"], 10 ** rng.uniform(-1, 0))
        parts.append(pd.DataFrame({"date": outbreak["date"], "series": f"simulated {index:04}", "cases": cases}))
    pd.concat(parts).to_csv(path := folder / f"{count}.csv", index=False)
    return path


def scaling(data: Path, options: dict[str, Any]) -> None:
    run = timed_batch(data, **options)
    marks, count = run["marks"], len(run["marks"])
    print(f"{count} series in one process: {run['wall']:.0f} s, {run['cpu']:.0f} CPU s; {run['status']}")
    print("fits done, CPU s so far, CPU s a fit since the line above, MB")
    last = 1
    for done in sorted({max(2, count * part // 5) for part in range(1, 6)}):
        (_, cpu, memory), earlier = marks[done - 1], marks[last - 1][1]
        print(f"{done:6} {cpu:7.0f} {(cpu - earlier) / (done - last):7.3f} {memory:6.0f}")
        last = done
    print(f"Extrapolated to {COUNTIES} such series: {run['cpu'] / count * COUNTIES / 60:.0f} CPU minutes")


def workers(data: Path, options: dict[str, Any]) -> None:
    runs = {"one process on one core": timed_batch(data, one_core=True, **options)}
    runs["two workers"] = timed_batch(data, workers=2, **options)
    for name, run in runs.items():
        marks = run["marks"][len(run["marks"]) // 5 :]  # by then each worker has traced its kernels
        run["pace"] = (marks[-1][0] - marks[0][0]) / (len(marks) - 1)
        print(f"{name}: {run['wall']:.1f} s, {run['cpu']:.0f} CPU s; {run['pace']:.3f} s a series once started")
    one, two = runs.values()
    print(f"Speed-up: {one['wall'] / two['wall']:.2f} in all, {one['pace'] / two['pace']:.2f} once started")


def states(data: Path, out: Path, options: dict[str, Any]) -> None:
    import pandas as pd

    run = timed_batch(data, **{"by": "state", "cumulative": True, "out": str(out)} | options)
    print(f"{len(run['marks'])} series fitted: {run['wall']:.0f} s, {run['cpu']:.0f} CPU s; {run['status']}")
    rt = pd.read_csv(out / "estimates.csv").query("variable == 'rt' and kind != 'forecast'")
    medians = rt.groupby("series")["median"].agg(["min", "median", "max", "last"])
    print("The range over the series of each one's lowest, middle, highest and last median Rt:")
    print(medians.agg(["min", "idxmin", "max", "idxmax"]).T.to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["scaling", "workers", "states"])
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--workers", type=int, default=2, help="for states; 0 runs in one process")
    parser.add_argument("--device", choices=["cpu", "gpu"])
    parser.add_argument("--data", type=Path, default=os.environ.get("RTJAX_DATA", Path(__file__).parents[2] / "shared"))
    parser.add_argument("--out", type=Path, help="for states: a new folder in which to keep the results")
    arguments = parser.parse_args()
    options = {"device": arguments.device}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if arguments.study == "states":
            root = arguments.data / "data" if (arguments.data / "data").is_dir() else arguments.data
            options["workers"] = arguments.workers or None
            states(root / "nyt" / "us-states.csv", arguments.out or scratch, options)
            return
        timed_batch(simulated(scratch, 2, arguments.days), **options)
        study = scaling if arguments.study == "scaling" else workers
        study(simulated(scratch, arguments.series, arguments.days), options)


if __name__ == "__main__":
    child(json.loads(sys.argv[2])) if sys.argv[1:2] == ["child"] else main()
