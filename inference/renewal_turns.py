"""This checkout against another, in turns. Hold it to one core with ``taskset -c 0``.

example: a first command, a later one and a compiled fit, on EpiNow2's example.
six: real outbreaks of six lengths, in one process with an empty compile cache.
batch: a batch of 150 simulated series, with a filled compile cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
from batch_speed import simulated
from renewal_cases import EXAMPLE_TIMES, TIMES, parser

HERE = Path(__file__).resolve().parents[1]
FITS = f"""
import statistics, sys, time, rtjax
model, seconds = rtjax.models.Renewal(**{EXAMPLE_TIMES}), []
for seed in range(8):
    cpu, wall = time.process_time(), time.perf_counter()
    rtjax.fit(sys.argv[1], model, seed=seed)
    seconds.append((time.process_time() - cpu, time.perf_counter() - wall))
print(*map(statistics.median, zip(*seconds[1:])))
"""
SIX = ("early_egypt", "county_01015", "sars_canada", "jhu_netherlands_2021", "late_iran", "ebola_sl")
FIELD = f"""
import sys, pandas, rtjax
series, settings = (pandas.read_csv(sys.argv[1] + name, index_col=0) for name in ("/series.csv", "/settings.csv"))
for name in {SIX}:
    rtjax.fit(series.loc[name], **settings.loc[name, ["generation_time", "delay"]], cumulative=False)
"""


def python(checkout: Path, cache: Path, *arguments: str | Path) -> tuple[float, float, float, str]:
    """The CPU seconds, the seconds on the clock, the peak memory in GB and the output of a new process."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "RTJAX_", "PYTHON"))
    }
    environment |= {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(cache)}
    started, line = time.perf_counter(), [sys.executable, *arguments]
    with subprocess.Popen(line, cwd=checkout, env=environment, stdout=subprocess.PIPE, text=True) as process:
        printed = process.stdout.read()
        _, status, used = os.wait4(process.pid, 0)
    if status:
        print(f"In {checkout}, a process ended with the status {os.waitstatus_to_exitcode(status)}.")
    return used.ru_utime + used.ru_stime, time.perf_counter() - started, used.ru_maxrss / 1e6, printed


def example(given: Namespace, folder: Path) -> Iterator[tuple[str, Callable[[str], list[str | Path]]]]:
    """The name of each piece of work, and its arguments for a checkout's name."""
    file = given.data.resolve() / "epinow2" / "example_confirmed.csv"
    for what in ("first command", *["later command"] * given.later):
        yield (
            what,
            lambda name: ["-m", "rtjax.cli", "fit", file, *_flags(EXAMPLE_TIMES), "--out", folder / f"{name}-out"],
        )
    yield "compiled fit", lambda name: ["-c", FITS, file]


def six(given: Namespace, folder: Path) -> Iterator[tuple[str, Callable[[str], list[str | Path]]]]:
    yield "six lengths", lambda name: ["-c", FIELD, given.data.resolve().parent / "field"]


def batch(given: Namespace, folder: Path) -> Iterator[tuple[str, Callable[[str], list[str | Path]]]]:
    for what, count in (("filling the cache", 16), ("batch", 150)):
        line = ["-m", "rtjax.cli", "batch", simulated(folder, count, 60), "--by", "series", *_flags(TIMES)]
        yield what, lambda name, line=line, count=count: [*line, "--out", folder / f"{name}-{count}"]


def _flags(times: dict[str, str]) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in times.items()]


def main() -> None:
    parts = {part.__name__: part for part in (example, six, batch)}
    options = parser(__doc__)
    options.add_argument("other", type=Path, help="another checkout of rtjax")
    options.add_argument("--part", choices=parts, default="example")
    options.add_argument("--rounds", type=int, default=3, help="each starts from an empty compile cache")
    options.add_argument("--later", type=int, default=3, help="later commands in each round")
    given = options.parse_args()
    checkouts, rows = {"this": HERE, "other": given.other.resolve()}, []
    for checkout in checkouts.values():  # as an installation does
        python(checkout, Path(), "-m", "compileall", "-q", "rtjax")
    for _ in range(given.rounds):
        with tempfile.TemporaryDirectory() as folder:
            for what, arguments in parts[given.part](given, Path(folder)):
                for name, checkout in checkouts.items():
                    cpu, wall, peak, printed = python(checkout, Path(folder, name), *arguments(name))
                    cpu, wall = map(float, printed.split()) if what == "compiled fit" else (cpu, wall)
                    rows.append({"what": what, "checkout": name, "CPU s": cpu, "clock s": wall, "GB": peak})
    medians = pd.DataFrame(rows).groupby(["what", "checkout"], sort=False).median().unstack(sort=False)
    for measure in ("CPU s", "clock s"):
        medians[measure, "ratio"] = medians[measure, "this"] / medians[measure, "other"]
    print(medians[["CPU s", "clock s", "GB"]].round(2).to_string())


if __name__ == "__main__":
    main()
