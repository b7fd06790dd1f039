"""This checkout against another, in turns on EpiNow2's example: a first command, a later one and a compiled fit."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from renewal_cases import EXAMPLE_TIMES, parser

HERE = Path(__file__).resolve().parents[1]
FITS = f"""
import statistics, sys, time, rtjax
model, seconds = rtjax.models.Renewal(**{EXAMPLE_TIMES}), []
for seed in range(4):
    cpu, wall = time.process_time(), time.perf_counter()
    rtjax.fit(sys.argv[1], model, seed=seed)
    seconds.append((time.process_time() - cpu, time.perf_counter() - wall))
print(*map(statistics.median, zip(*seconds[1:])))
"""


def python(checkout: Path, cache: Path, *arguments: str | Path) -> tuple[float, float, str]:
    """The CPU seconds, the seconds on the clock and the output of a new process."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "RTJAX_", "PYTHON"))
    }
    environment |= {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(cache)}
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    line = [sys.executable, *arguments]
    printed = subprocess.run(line, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - started, printed


def main() -> None:
    options = parser(__doc__)
    options.add_argument("other", type=Path, help="another checkout of rtjax")
    options.add_argument("--rounds", type=int, default=3, help="each starts from an empty compile cache")
    options.add_argument("--later", type=int, default=3, help="later commands in each round")
    given = options.parse_args()
    example = given.data.resolve() / "epinow2" / "example_confirmed.csv"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in EXAMPLE_TIMES.items()]
    checkouts, rows = {"this": HERE, "other": given.other.resolve()}, []
    for checkout in checkouts.values():  # as an installation does
        python(checkout, Path(), "-m", "compileall", "-q", "rtjax")
    for _ in range(given.rounds):
        with tempfile.TemporaryDirectory() as folder:
            for what in ("first command", *["later command"] * given.later, "compiled fit"):
                for name, checkout in checkouts.items():
                    cache, out = Path(folder, name), Path(folder, f"{name}-out")
                    if what == "compiled fit":
                        cpu, wall = map(float, python(checkout, cache, "-c", FITS, example)[2].split())
                    else:
                        cpu, wall, _ = python(checkout, cache, "-m", "rtjax.cli", "fit", example, *flags, "--out", out)
                    rows.append({"what": what, "checkout": name, "CPU s": cpu, "clock s": wall})
    medians = pd.DataFrame(rows).groupby(["what", "checkout"], sort=False).median().unstack(sort=False)
    for measure in ("CPU s", "clock s"):
        medians[measure, "ratio"] = medians[measure, "this"] / medians[measure, "other"]
    print(medians[["CPU s", "clock s"]].round(2))


if __name__ == "__main__":
    main()
