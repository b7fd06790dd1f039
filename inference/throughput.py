"""Each engine's calls of compiled code in one fit, and its fits a second under ``vmap`` by the size of the batch.

    python inference/throughput.py [--device gpu] [--engines laplace pmmh] [--sizes 1 16 256] [--float32]

The data are simulated, of 60 days. Compiling is not counted. On a CPU, rtjax.fit_many does not use ``vmap``.
"""

import argparse
import time
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax._src import pjit
from jax._src.interpreters import pxla

import rtjax
from rtjax.core import devices

DAYS = 60
RENEWAL = rtjax.models.Renewal(generation_time="gamma:4.7,2.9", delay="gamma:7,3.5")
ENGINES = ("laplace", "nuts", "particle", "pmmh", "kdpf", "svi", "ekf", "mixture")
PARTICLES = ("particle", "pmmh", "kdpf")


class Walk:
    """Poisson counts whose log mean wanders. Every engine can fit it."""

    def prior(self) -> jax.Array:
        return numpyro.sample("step", dist.LogNormal(-2.3, 0.4))

    def initial(self, step: jax.Array) -> jax.Array:
        return numpyro.sample("first", dist.Normal(3.5, 0.5))

    def transition(self, step: jax.Array, level: jax.Array, day: object) -> jax.Array:
        return numpyro.sample("level", dist.Normal(level, step))

    def observe(self, step: jax.Array, level: jax.Array, day: object) -> None:
        numpyro.sample("cases", dist.Poisson(numpyro.deterministic("expected", jnp.exp(level))))


def outbreak(model: object, seed: int) -> pd.DataFrame:
    if model is RENEWAL:
        return rtjax.simulate(model, days=DAYS, seed=seed)[["date", "cases"]]
    rng = np.random.default_rng(seed)
    cases = rng.poisson(np.exp(3.5 + np.cumsum(rng.normal(0, 0.1, DAYS))))
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=DAYS), "cases": cases})


def calls_in(work: Callable[[], object]) -> int:
    """JAX has no public count. With its quick path shut, and nothing compiled before, every call passes one method."""
    execute = pxla.ExecuteReplicated.__call__
    with (
        mock.patch.object(pjit, "_get_fastpath_data", return_value=None),
        mock.patch.object(pxla.ExecuteReplicated, "__call__", autospec=True, side_effect=execute) as counter,
    ):
        jax.clear_caches()
        work()
        counter.reset_mock()
        work()
    return counter.call_count


def fits_a_second(model: object, engine: str, size: int) -> tuple[float, float]:
    """And the share that are reliable."""
    problems = jax.device_put(
        rtjax.stack([rtjax.bind(outbreak(model, seed), model, engine=engine) for seed in range(size)])
    )
    keys = jax.random.split(jax.random.key(0), size)
    fit = jax.jit(jax.vmap(rtjax.kernels.sample)).lower(keys, problems).compile()
    started = time.perf_counter()
    found = jax.block_until_ready(fit(keys, problems))
    return size / (time.perf_counter() - started), float(found.reliable.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", choices=devices.KINDS)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--sizes", nargs="*", type=int, default=[1, 8, 64])
    parser.add_argument("--float32", action="store_true", help="for the particle engines")
    given = parser.parse_args()
    rtjax.use_compile_cache()
    with devices.using(given.device):
        print("On", devices.available()[0].device_kind)
        for engine in given.engines:
            model = RENEWAL if engine == "laplace" else Walk()
            calls = calls_in(
                lambda model=model, engine=engine: rtjax.fit(outbreak(model, 0), model, engine=engine, progress=False)
            )
            print(f"{engine} on {type(model).__name__}: {calls} calls in rtjax.fit", flush=True)
            for size in given.sizes:
                with jax.enable_x64(not (given.float32 and engine in PARTICLES)):
                    rate, reliable = fits_a_second(model, engine, size)
                print(f"  {size:5} at once: {rate:8.2f} fits a second, {reliable:.0%} reliable", flush=True)


if __name__ == "__main__":
    main()
