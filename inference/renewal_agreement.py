"""How far laplace is from nuts: on plain series at high and low counts, and with each feature for surveillance data."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from renewal_cases import TIMES, benchmark, parser, rt_of

import rtjax
from rtjax.models import Renewal


def cases(data: Path) -> dict[str, Callable[[], tuple[pd.DataFrame, Renewal]]]:
    def simulated(**settings: object) -> Callable[[], tuple[pd.DataFrame, Renewal]]:
        model = Renewal(**TIMES, **settings)
        return lambda: (rtjax.simulate(model, seed=1), model)

    def plain(name: str) -> Callable[[], tuple[pd.DataFrame, Renewal]]:
        return lambda: (benchmark(data)[name][["date", "cases"]], Renewal(**TIMES))

    return {name: plain(name) for name in ("lockdown-1000-0", "waves-1000-0", "lockdown-10-0", "waves-10-0")} | {
        "signals-and-truncation": simulated(admission_delay="gamma:10,4", truncation="gamma:3,2"),
        "uncertain-times": simulated(generation_time_uncertainty=(0.7, 0.5), delay_uncertainty=(1.0, 0.5)),
        "depletion-holidays-steps": simulated(
            population=50_000, reporting_rate=0.4, holidays=["2024-01-15", "2024-02-19"], interventions=["2024-02-13"]
        ),
        "mers-imports": lambda: (
            rtjax.datasets.load("mers", data),
            Renewal(generation_time="gamma:6.8,4.1", delay="fixed:0"),
        ),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="*", help="names of cases; the default is all")
    options.add_argument("--chains", type=int, default=2)
    options.add_argument("--draws", type=int, default=600)
    given = options.parse_args()
    for name, make in cases(given.data).items():
        if given.only and name not in given.only:
            continue
        table, model = make()
        fast = rtjax.fit(table, model)
        exact = rtjax.fit(table, model, engine=rtjax.inference.NUTS(chains=given.chains, draws=given.draws))
        ours, theirs = rt_of(fast), rt_of(exact)
        distance = np.mean(np.abs(ours["median"] - theirs["median"]) / theirs["sd"])
        width = np.mean((ours["upper_90"] - ours["lower_90"]) / (theirs["upper_90"] - theirs["lower_90"]))
        checks = exact.diagnostics
        print(
            f"{name}: medians {distance:.3f} sd apart, width ratio {width:.3f}, by "
            f"{fast.diagnostics['method']}; nuts R-hat {checks['rhat']:.3f}, ESS {checks['ess_bulk']:.0f}, "
            f"{checks['divergences']} divergences, {exact.posterior.sample_stats['n_steps'].mean():.0f} steps a draw",
            flush=True,
        )


if __name__ == "__main__":
    main()
