"""The paper's Table 1 (Monte Carlo error by particle count) and its comparison of true and estimated seeds."""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from simulations import LEAD, scores, simulated, weekly
from study import HERE, engine_settings, parser, show

import rtjax

NAME = "two-groups"
TABLE_1 = {
    10_000: (0.000173, 0.000123, 1.05305, 0.193806),
    20_000: (0.000189, 0.000119, 1.114323, 0.191016),
    30_000: (0.000182, 0.000118, 1.077618, 0.193658),
}
"""The weights of the two groups, then their weekly infections."""


def fits(index: int, settings: dict[str, Any], seeds: str) -> tuple[rtjax.Fit, Any]:
    """One simulated epidemic, and its fit with ``true`` or ``estimated`` seeds and susceptibles."""
    epidemic, susceptibles = simulated(NAME, np.random.default_rng([0, index]))
    groups = tuple(susceptibles)
    data, start = epidemic.table(groups).iloc[len(groups) :], {"susceptibles": susceptibles}
    if seeds == "true":
        data = epidemic.table(groups).iloc[LEAD * len(groups) :]
        start = {
            "susceptibles": dict(zip(groups, epidemic.susceptibles[LEAD - 1].tolist(), strict=True)),
            "seeds": dict(zip(groups, epidemic.infections[:LEAD].T.tolist(), strict=True)),
        }
    return rtjax.fit(data, config=HERE / f"{NAME}.toml", settings=settings | start, progress=False), epidemic


def by_particles(options: argparse.Namespace) -> pd.DataFrame:
    parts = []
    for particles, paper in TABLE_1.items():
        errors = fits(0, engine_settings(options) | {"engine.particles": particles}, "estimated")[0]
        table = errors.tables["monte_carlo_error"].set_index("variable").loc[["weight", "weekly_infections"]]
        parts.append(table.reset_index().assign(particles=particles, paper=paper))
    return pd.concat(parts)


def by_seeds(options: argparse.Namespace) -> pd.DataFrame:
    rows = []
    for index in range(options.epidemics):
        for seeds in ("true", "estimated"):
            fit, epidemic = fits(index, engine_settings(options), seeds)
            for name, truth in (("weight", epidemic.weight[LEAD:]), ("weekly_infections", epidemic.infections[LEAD:])):
                for weeks, part in (("1-3", slice(3)), ("4-16", slice(3, None))):
                    found = scores(weekly(fit, name)[:, :, part], truth[part])
                    rows.append({"variable": name, "weeks": weeks, "seeds": seeds} | found)
    return pd.DataFrame(rows).groupby(["variable", "weeks", "seeds"]).mean().reset_index()


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--epidemics", type=int, default=6)
    options = arguments.parse_args()
    show("table-1", by_particles(options), options)
    show("seeds", by_seeds(options), options)


if __name__ == "__main__":
    main()
