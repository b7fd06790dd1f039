"""The filters of ``particle_speed.py`` in ``particles``, ``pypomp`` and plain NumPy, each in its fastest form.

That script starts this one in the peer's own environment. It reads the case as a line of JSON, and then answers each
further line with the CPU seconds and the log likelihood of one pass.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np


def day(xp: Any, case: dict, log_contact: Any, susceptible: Any, infectious: Any, reported: Any, noise: Any) -> tuple:
    """The step of rtjax's model, without its guards against extreme values."""
    log_contact = log_contact + case["volatility"] * noise
    contact, removal = xp.exp(log_contact), 1 / case["infectious_period"]
    midway = infectious * (1 + (contact * susceptible - removal) / 2)
    force = contact * susceptible / (1 + contact * midway / 2)
    growth = xp.exp(force - removal)
    infections = force * infectious * (growth - 1) / (force - removal)
    return log_contact, susceptible - infections, infectious * growth, reported + case["reporting_rate"] * infections


def log_density(xp: Any, special: Any, case: dict, reported: Any, value: Any) -> Any:
    mean = case["population"] * reported
    sd = xp.sqrt(xp.maximum((1 - case["reporting_rate"]) * mean + (case["overdispersion"] * mean) ** 2, 1.0))
    return -(((value - mean) / sd) ** 2) / 2 - xp.log(np.sqrt(np.pi / 2) * sd * special.erfc(-mean / sd / np.sqrt(2)))


def first_state(case: dict) -> list[float]:
    if case["model"] == "consett":
        return [round(38_000 * case["eta"]), 1, 0]
    return [np.log(case["initial_contact_rate"]), 1 - case["first"], case["first"], 0.0]


def measles_day(xp: Any, case: dict, binomial: Callable, susceptible: Any, infectious: Any, recovered: Any) -> tuple:
    infections = binomial(0, susceptible, -xp.expm1(-case["beta"] * infectious / 38_000 / 7))
    recoveries = binomial(1, infectious, -np.expm1(-2 / 7))
    return susceptible - infections, infectious + infections - recoveries, recovered + recoveries


def measles_density(xp: Any, special: Any, case: dict, recovered: Any, value: Any) -> Any:
    mean, shared = case["rho"] * recovered, special.gammaln(value + 10) - special.gammaln(value + 1)
    return shared - special.gammaln(10.0) + special.xlogy(value, mean / (mean + 10)) - 10 * xp.log1p(mean / 10)


def in_numpy(case: dict) -> tuple[np.ndarray, Callable, Callable]:
    """The first states (part, particle), a week's move, and a week's log weights."""
    from scipy import special

    count, rng, measles = case["particles"], np.random.default_rng(0), case["model"] == "consett"

    def week(before: np.ndarray) -> np.ndarray:
        state = (*np.ascontiguousarray(before[:-1]), 0)
        for _ in range(7):
            if measles:
                state = measles_day(np, case, lambda _, n, p: rng.binomial(n, p), *state)
            else:
                state = day(np, case, *state, rng.standard_normal(count))
        return np.stack(state)

    def weigh(state: np.ndarray, value: float) -> np.ndarray:
        return (measles_density if measles else log_density)(np, special, case, state[-1], value)

    return np.repeat(np.array(first_state(case))[:, None], count, axis=1), week, weigh


def with_numpy(case: dict) -> Callable[[int], float]:
    (first, week, weigh), count = in_numpy(case), case["particles"]

    def one_pass(seed: int) -> float:
        state, total, rng = first, 0.0, np.random.default_rng(seed)
        for value in case["cases"]:
            logs = weigh(state := week(state), value)
            running = np.cumsum(np.exp(logs - logs.max()))
            total += logs.max() + np.log(running[-1] / count)
            state = state[:, np.searchsorted(running, (rng.random() + np.arange(count)) / count * running[-1])]
        return total

    return one_pass


def with_particles(case: dict) -> Callable[[int], float]:
    import particles

    (first, week, weigh), count = in_numpy(case), case["particles"]

    class Weeks(particles.FeynmanKac):
        def M0(self, count: int) -> np.ndarray:
            return week(first).T

        def M(self, index: int, before: np.ndarray) -> np.ndarray:
            return week(before.T).T

        def logG(self, index: int, before: np.ndarray, state: np.ndarray) -> np.ndarray:
            return weigh(state.T, case["cases"][index])

    def one_pass(seed: int) -> float:
        smc = particles.SMC(fk=Weeks(len(case["cases"])), N=count, resampling="systematic", ESSrmin=1.0, collect="off")
        smc.run()
        return smc.logLt

    return one_pass


def with_pypomp(case: dict) -> Callable[[int], float]:
    """Its ``fast_binomial`` is an approximate sampler."""
    import jax

    jax.config.update("jax_enable_x64", case["float64"])
    import jax.numpy as jnp
    import pandas as pd
    import pypomp
    from pypomp.functional import pfilter

    measles = case["model"] == "consett"
    names = ["log_contact", "susceptible", "infectious", "reported"][measles:]
    free = ("beta", "rho") if measles else ("volatility", "infectious_period", "reporting_rate", "overdispersion")
    theta = {name: case[name] for name in free}

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict:
        return dict(zip(names, map(float, first_state(case)), strict=True))

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict:
        state = [X_[name] for name in names]
        if measles:
            keys = jax.random.split(key)
            state = measles_day(jnp, case | theta_, lambda i, n, p: pypomp.random.fast_binomial(keys[i], n, p), *state)
        else:
            state = day(jnp, case | theta_, *state, jax.random.normal(key, jnp.shape(state[0])))
        return dict(zip(names, state, strict=True))

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        density = measles_density if measles else log_density
        return density(jnp, jax.scipy.special, case | theta_, X_["reported"], Y_["cases"])

    weeks = pd.DataFrame({"cases": case["cases"]}, index=7.0 * np.arange(1, len(case["cases"]) + 1))
    struct = pypomp.Pomp(
        weeks, pypomp.PompParameters(theta), names, 0.0, rinit, rproc, dmeas=dmeas, nstep=7, accumvars=("reported",)
    ).to_struct()
    thetas = jnp.array([[theta[name] for name in struct.param_names]])
    run = jax.jit(lambda values, seed: pfilter(struct, values, case["particles"], jax.random.key(seed)[None, None]))
    return lambda seed: float(np.asarray(run(thetas, seed)["logLik"]).item())


def main() -> None:
    peer = sys.argv[1]
    one_pass = {"numpy": with_numpy, "particles": with_particles, "pypomp": with_pypomp}[peer](json.loads(input()))
    print(json.dumps(version(peer)), flush=True)
    for line in sys.stdin:
        started = time.process_time()
        log_likelihood = one_pass(int(line))
        print(json.dumps([time.process_time() - started, log_likelihood]), flush=True)


if __name__ == "__main__":
    main()
