"""The likelihoods of examples/measles.py and cholera.py beside the published ones, and a panel's time beside pypomp's.

python -m venv peer && peer/bin/pip install pypomp
python inference/panel_measles.py likelihood --pypomp-python peer/bin/python
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pomp_cases

import rtjax

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from examples.cholera import Cholera
from examples.measles import Measles


def panel_of(given: argparse.Namespace) -> rtjax.Panel:
    table = pomp_cases.towns(given.data)
    table = table[table["town"].isin(given.towns.split(","))] if given.towns else table
    return rtjax.Panel(table, Measles(), by="town", cumulative=False)


def likelihood(given: argparse.Namespace) -> None:
    published = pomp_cases.published(given.data)
    found = panel_of(given).particle_filter(published.iloc[:, 2:], particles=given.particles, repeats=given.repeats)
    table = found.units.set_index("unit").join(published[["loglik", "se"]].add_prefix("published_"))
    table["apart"] = table["log_likelihood"] - table["published_loglik"]
    table["in_errors"] = table["apart"] / np.hypot(table["se"], table["published_se"])
    print(
        table.round(2).to_string(), f"\nAll: {found.log_likelihood:.1f} against {table['published_loglik'].sum():.1f}"
    )


def cholera(given: argparse.Namespace) -> None:
    options = {"particles": given.particles, "repeats": given.repeats, "cumulative": False}
    print(rtjax.particle_filter(pomp_cases.dacca(given.data), Cholera(), pomp_cases.CHOLERA, **options))
    print(f"Published: {pomp_cases.CHOLERA_LOG_LIKELIHOOD}")


def speed(given: argparse.Namespace) -> None:
    """Both are compiled first, and work in float64."""
    panel, parameters = panel_of(given), pomp_cases.published(given.data).iloc[:, 2:]
    for seed in range(2):
        started = time.process_time()
        found = panel.particle_filter(parameters, particles=given.particles, repeats=2, seed=seed, progress=False)
    ours = (time.process_time() - started) / 2
    script = Path(__file__).with_name("panel_peer.py")
    peer = json.loads(subprocess.check_output([given.pypomp_python, script, str(given.particles)]).splitlines()[-1])
    print(f"A pass of all towns: {ours:.1f} CPU s ({found.log_likelihood:.0f}). pypomp: {peer}")
    print(f"That is {peer['seconds'] / ours:.1f} times as long.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (likelihood, cholera, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--pypomp-python", required=True, help="the Python of an environment that has pypomp")
    parser.add_argument("--particles", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=4)
    parser.add_argument("--towns", help="only these, with commas between them")
    arguments = parser.parse_args()
    where = "import importlib.util; print(importlib.util.find_spec('pypomp').origin)"
    arguments.data = Path(subprocess.check_output([arguments.pypomp_python, "-c", where], text=True)).parent / "data"
    parts[arguments.part](arguments)
