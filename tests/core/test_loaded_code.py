"""Compiled code is unloaded before a process runs out of memory maps."""

import subprocess
import sys

import pytest

SCRIPT = """
import pathlib, sys, jax, pandas, rtjax
from rtjax.core import loaded_code

def maps():
    return len(pathlib.Path("/proc/self/maps").read_text().splitlines())

def fit():
    rtjax.fit(pandas.DataFrame({"day": range(30), "cases": 20}), "cori", generation_time="gamma:4.7,2.9", horizon=0)
    return maps()

kernels = [jax.jit(lambda x, n=n: x + n) for n in range(101)]
kernels[0](1.0)
before = fit()
for kernel in kernels:
    kernel(1.0)
kept = fit()
loaded_code._LIMIT, loaded_code._SPARE = pathlib.Path(sys.argv[1]), 0
loaded_code._LIMIT.write_text(str(before))
print(kept - before, fit() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_a_fit_unloads_code_only_near_the_limit(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, tmp_path / "limit"], capture_output=True, text=True, check=True
    )
    kept, left = map(int, done.stdout.split())
    assert kept >= 20 and left < kept / 4  # the 100 kernels take 40 to 200 maps, by the release of JAX
