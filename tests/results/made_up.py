"""Fits with known draws and every kind of content, made without running an engine."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax import Fit
from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.data.observations import Calendar, Observations
from rtjax.errors import Notice
from rtjax.results.record import Record

FIRST, DAYS, HORIZON, PARTIAL = 19_000, 40, 7, 5  # 2022-01-08
ODD_GROUPS = ("0-29", "=1+1", "<b>$x^$", "NA")
UNRELIABLE = Notice("not-converged", "The chains <i>disagree</i>. Run them for longer.", "unreliable")


def made_up(groups=(), dated=True, **changes):
    """Rt is N(1.2, 0.2) on each day, and the growth rate is 0.05."""
    rng = np.random.default_rng(0)
    first = FIRST if dated else 1
    days = np.arange(first, first + DAYS + HORIZON)
    labels = (*groups, "all") if groups else ()
    shape = (2, 500, len(days), *([len(labels)] if groups else []))
    level = (20 * np.exp(0.05 * np.arange(len(days)))).reshape(-1, *([1] if groups else []))
    level = level * np.r_[np.ones(len(groups)), len(groups)] if groups else level
    scale = rng.lognormal(size=(2, 500))
    posterior = Posterior(
        days=days,
        series={
            "susceptibles": np.broadcast_to(1e6 - level, shape) * rng.normal(1, 1e-4, shape),
            "cases": rng.poisson(level, shape).astype(float),
            "rt": rng.normal(1.2, 0.2, shape),
            "growth_rate": np.full(shape, 0.05, np.float32),
        },
        groups=labels,
        parameters={"scale": scale, "twice": 2 * scale, "weekday": rng.normal(size=(2, 500, 7))},
        matrices={"links": rng.gamma(np.arange(1, len(groups) + 1), 50, (2, 500, *[len(groups)] * 2))}
        if groups
        else {},
        tables={"by_step": pd.DataFrame({"day": days[:3], "ess": [1.5, np.nan, 3], "note": ["007", None, "=A1"]})},
        sample_stats={"diverging": rng.random((2, 500)) < 0.1},
        evidence=Evidence(-123.4, 0.05, "abc"),
        diagnostics={"pareto_k": 0.3, "rhat": {"scale": 1.01}},
        notices=(Notice("dump", "A backlog on 2022-01-20 was spread out.", "note"),),
        partial_from=first + DAYS - PARTIAL,
        state={
            "mean": rng.normal(size=(3, 2)),
            "step": np.array(7),
            "alive": np.array([True, False]),
            "no": np.zeros(0),
        },
    )
    rows = [
        pd.DataFrame({"day": days[:DAYS], "row": np.arange(DAYS) + 2, "cases_span": 1})
        .assign(cases=rng.poisson(20 * np.exp(0.05 * np.arange(DAYS))).astype(float))
        .assign(**({"group": group} if groups else {}))
        for group in groups or [None]
    ]
    table = pd.concat(rows).sort_values("day", kind="stable").reset_index(drop=True)
    table.loc[4, "cases"] = np.nan
    observations = Observations(table, Calendar(dated), "<u>cases</u>.csv")
    settings = {"model": {"name": "Toy"}, "engine": None, "data": {}, "horizon": HORIZON, "seed": 3, "weekly": False}
    return Fit(Record.new(replace(posterior, **changes), observations, settings, {"fit": 1.0}))
