"""The screening model's engines: cost against the population, or distance from the exact engine pmmh."""

import argparse
import resource
import time

import numpy as np
import pandas as pd

import rtjax

COMMON = {"generation_time": "gamma:4.7,2.9", "test": "pcr"}


def timed(data: pd.DataFrame, model: object, engine: object) -> tuple[rtjax.Fit, float]:
    started = time.process_time()
    return rtjax.fit(data, model, engine=engine, horizon=0, progress=False), time.process_time() - started


def cost(engines: list[str]) -> None:
    """The same 100 days of tests as a sample of ever more people. The first fit compiles, and is not shown."""
    data = rtjax.simulate(rtjax.models.Screening(**COMMON, population=10_000, tested_fraction=0.02), seed=1)
    print("engine, population, CPU seconds, peak MB of the process")
    for engine in engines:
        for warm, population in enumerate((1e4, 1e4, 1e6, 1e8)):
            _, seconds = timed(data, rtjax.models.Screening(**COMMON, population=population), engine)
            if warm:
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
                print(f"{engine}, {population:.0e}, {seconds:.2f}, {peak:.0f}", flush=True)


def distance(engines: list[str], ess: int) -> None:
    """Means over the days, with the shift of the median in units of pmmh's posterior sd."""
    print("population, positives, engine, shift of Rt, ratio of sds, median imports, reliable, CPU seconds")
    for population, fraction in ((1000, 0.05), (100_000, 0.001)):
        model = rtjax.models.Screening(**COMMON, population=population, tested_fraction=fraction)
        data, exact = rtjax.simulate(model, seed=1), None
        for name in ("pmmh", *engines):
            engine = rtjax.inference.PMMH(chains=2, draws=400, ess=ess) if name == "pmmh" else name
            fit, seconds = timed(data, model, engine)
            rt = fit.estimates().query("variable == 'rt'").set_index("date")
            exact = rt if exact is None else exact
            shift, ratio = (
                ((rt["median"] - exact["median"]).abs() / exact["sd"]).mean(),
                (rt["sd"] / exact["sd"]).mean(),
            )
            imports = np.median(fit.posterior.parameters["imports"])
            row = f"{name}, {shift:.2f}, {ratio:.2f}, {imports:.2f}, {fit.reliable}, {seconds:.0f}"
            print(f"{population}, {data['positive'].sum()}, {row}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=("cost", "distance"))
    parser.add_argument("--engines", type=lambda text: text.split(","), default="laplace,svi")
    parser.add_argument("--ess", type=int, default=100, help="the effective sample size that pmmh runs to")
    given = parser.parse_args()
    cost(given.engines) if given.measure == "cost" else distance(given.engines, given.ess)
