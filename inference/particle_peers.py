"""The SIR filter of ``particle_speed.py`` in the packages ``particles`` and ``pypomp``, each in its fastest form.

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
    return [np.log(case["initial_contact_rate"]), 1 - case["first"], case["first"], 0.0]


def with_particles(case: dict) -> Callable[[int], float]:
    import particles
    from scipy import special

    count, rng = case["particles"], np.random.default_rng(0)

    class Weeks(particles.FeynmanKac):
        def M0(self, count: int) -> np.ndarray:
            return self.M(0, np.tile(first_state(case), (count, 1)))

        def M(self, week: int, before: np.ndarray) -> np.ndarray:
            state = (*np.ascontiguousarray(before.T[:3]), 0.0)
            for noise in rng.standard_normal((7, count)):
                state = day(np, case, *state, noise)
            return np.column_stack(state)

        def logG(self, week: int, before: np.ndarray, state: np.ndarray) -> np.ndarray:
            return log_density(np, special, case, state[:, 3], case["cases"][week])

    def one_pass(seed: int) -> float:
        smc = particles.SMC(fk=Weeks(len(case["cases"])), N=count, resampling="systematic", ESSrmin=1.0, collect="off")
        smc.run()
        return smc.logLt

    return one_pass


def with_pypomp(case: dict) -> Callable[[int], float]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    import pandas as pd
    import pypomp
    from pypomp.functional import pfilter

    names = ["log_contact", "susceptible", "infectious", "reported"]
    theta = {name: case[name] for name in ("volatility", "infectious_period", "reporting_rate", "overdispersion")}

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict:
        return dict(zip(names, first_state(case), strict=True))

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict:
        noise = jax.random.normal(key, jnp.shape(X_["reported"]))
        return dict(zip(names, day(jnp, case | theta_, *(X_[name] for name in names), noise), strict=True))

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return log_density(jnp, jax.scipy.special, case | theta_, X_["reported"], Y_["cases"])

    weeks = pd.DataFrame({"cases": case["cases"]}, index=7.0 * np.arange(1, len(case["cases"]) + 1))
    struct = pypomp.Pomp(
        weeks, pypomp.PompParameters(theta), names, 0.0, rinit, rproc, dmeas=dmeas, nstep=7, accumvars=("reported",)
    ).to_struct()
    thetas = jnp.array([[theta[name] for name in struct.param_names]])
    run = jax.jit(lambda values, seed: pfilter(struct, values, case["particles"], jax.random.key(seed)[None, None]))
    return lambda seed: float(np.asarray(run(thetas, seed)["logLik"]).item())


def main() -> None:
    peer = sys.argv[1]
    one_pass = {"particles": with_particles, "pypomp": with_pypomp}[peer](json.loads(input()))
    print(json.dumps(version(peer)), flush=True)
    for line in sys.stdin:
        started = time.process_time()
        log_likelihood = one_pass(int(line))
        print(json.dumps([time.process_time() - started, log_likelihood]), flush=True)


if __name__ == "__main__":
    main()
