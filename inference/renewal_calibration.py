"""Simulation-based calibration of the default fit: data sets from renewal's own prior, fitted by rtjax.fit_many.

The prior of the first day's level is narrowed to low or to high counts, in the simulation and in the fit alike. A data
set with no case, or with a billion in a day, is drawn again; a choice that looks only at the data keeps ranks uniform.
"""

from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from calibration import rank, report
from numpyro.infer import Predictive
from renewal_cases import TIMES, parser

import rtjax

LEVELS = {"low": 5.0, "high": 500.0}
PARAMETERS = ("rt_amplitude", "rt_length_scale", "rt_log_level", "transmission_overdispersion", "cases_overdispersion")
_AT_ONCE = 25  # fits held in memory


def ranks_at(level: float, runs: int, days: int, seed: int) -> pd.DataFrame:
    options = TIMES | {"priors": {"_log_first_pressure": dist.Normal(np.log(level), 0.5)}, "cumulative": False}
    frame = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days), "cases": 1})
    with jax.enable_x64(True):
        program = rtjax.kernels.program(rtjax.bind(frame, **options), observed=False)
        truth = jax.device_get(Predictive(program, num_samples=2 * runs, parallel=True)(jax.random.key(seed)))
    usable = np.flatnonzero((truth["cases"].sum(axis=1) > 0) & (truth["cases"].max(axis=1) < 1e9))[:runs]
    rng, rows = np.random.default_rng(seed), []
    for first in range(0, len(usable), _AT_ONCE):
        chosen = usable[first : first + _AT_ONCE]
        fits = rtjax.fit_many([frame.assign(cases=truth["cases"][i]) for i in chosen], seed=seed + first, **options)
        for index, fit in zip(chosen, fits, strict=True):
            rows.append({"failed": isinstance(fit, rtjax.FailedFit), "unreliable": not fit.reliable})
            if not rows[-1]["failed"]:
                drawn, steps = fit.posterior, {"first": 0, "middle": days // 2, "last": days - 1}
                rows[-1] |= {"chains": fit.diagnostics["method"] == "chains", "mean": truth["cases"][index].mean()}
                rows[-1] |= {name: rank(drawn.parameters[name], truth[name][index], rng) for name in PARAMETERS}
                for label, step in steps.items():
                    rows[-1][f"rt {label}"] = rank(drawn.series["rt"][:, :, step], truth["rt"][index, step], rng)
    return pd.DataFrame(rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--runs", type=int, default=300, help="at each level")
    options.add_argument("--days", type=int, default=42)
    options.add_argument("--out", type=Path, default=Path("rtjax-calibration"))
    given = options.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    for seed, (name, level) in enumerate(LEVELS.items()):
        table = ranks_at(level, given.runs, given.days, 1000 * seed)
        table.to_csv(given.out / f"laplace-renewal-{name}.csv", index=False)
        print(
            f"{name} counts, {table['mean'].median():.0f} a day in the median set:", len(table), "data sets,", end=" "
        )
        print(table[["failed", "unreliable", "chains"]].sum().to_dict())
        ranks = table[~table["failed"]].drop(columns=["failed", "unreliable", "chains", "mean"])
        title = f"laplace on renewal at {name} counts, {len(ranks)} simulated data sets"
        print(
            report(ranks, title, given.out / f"laplace-renewal-{name}.png").round(3).to_string(index=False), flush=True
        )


if __name__ == "__main__":
    main()
