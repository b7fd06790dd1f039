"""The forecast is written in NumPy. It must carry a fit on as the model's own NumPyro program does."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from examples.school_absence import Absence
from rtjax.contracts.components import Run
from rtjax.inference import Prior
from rtjax.models import Renewal

pytestmark = pytest.mark.slow

DAYS, HORIZON, DRAWS = 16, 21, 400
DATES = pd.date_range("2024-01-01", periods=DAYS + HORIZON)
DAILY = pd.DataFrame({"date": DATES[:DAYS], "cases": 1000.0})
LARGE = {"rt_amplitude": 0.03, "_rt_level_sd": 0.1, "_log_first_pressure": 10.0, "transmission_overdispersion": 0.01}
LARGE |= {"cases_overdispersion": 0.05, "_found_log_odds": 0.5}
TIMES = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5", "sharp_change": False}

KINDS = {
    "rows of several days": (
        DAILY.assign(deaths=np.where(np.arange(DAYS) % 7 == 6, 100, np.nan), absent=5.0, imported=3000),
        {"death_delay": "gamma:15,6", "holidays": ["2024-01-22"], "signals": [Absence()]}
        | {"generation_time_changes": {"2024-01-24": "gamma:3,2"}, "delay_changes": {"2024-01-20": "gamma:3,2"}},
        {"_deaths_log_ratio": -1.0, "deaths_overdispersion": 0.05},
        ("cases", "deaths", "deaths_ratio", "absent"),
    ),
    "depletion": (
        DAILY.merge(pd.DataFrame({"date": DATES, "term": np.arange(len(DATES)) // 5 % 2}), "outer"),
        {"population": 2e6, "reporting_rate": 0.5, "waning_rate": 0.02, "covariates": ["term"]}
        | {"generation_time_uncertainty": (1, 0.5), "delay_uncertainty": (2, 1)},
        {},
        ("cases", "susceptible_fraction"),
    ),
    "a variant": (
        DAILY.assign(sequenced=100, variant=10, concentration=5e4),
        {"shedding": "gamma:8,4"},
        {"_variant_first_odds": -2.0, "variant_advantage": 1.5, "_log_site_scale": 0.0},
        ("cases", "variant_rt", "others_rt", "variant_share", "sequenced_share", "concentration"),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_draw_goes_on_as_in_the_program(kind):
    data, settings, fixed, names = KINDS[kind]
    model = Renewal(**TIMES | settings)
    problem = rtjax.bind(data, model, horizon=HORIZON, priors=LARGE | fixed, cumulative=False)
    raw = Prior(draws=DRAWS).run(problem, Run())
    ours, theirs = problem.finish(raw).series, raw.series
    theirs["infections"] = theirs["infections"] / (model.reporting_rate or 1)
    if kind == "a variant":
        theirs["others_rt"] = theirs["rt"] * theirs["_variant_others_part"]
        theirs["variant_rt"] = theirs["others_rt"] * np.exp(theirs["_variant_log_advantage"])
        theirs["variant_share"] = 1 / (1 + np.exp(-theirs["_variant_log_odds"]))
        theirs["sequenced_share"] = 1 / (1 + np.exp(-theirs["_variant_row_odds"]))
        theirs["concentration"] = np.exp(theirs["_log_shed"])
    for name in ("rt", "infections", *names):
        later = np.isfinite(ours[name][0, 0]) & (np.arange(DAYS + HORIZON) >= DAYS)
        apart = np.log(ours[name][0][:, later] / theirs[name][0][:, later])
        assert later.sum() >= 3
        # A quartile of the differences has no outliers, which the program's backlogs are.
        low, middle, high = np.quantile(apart, [0.25, 0.5, 0.75], axis=0)
        error = 1.25 * (high - low) / 1.35 / np.sqrt(DRAWS)
        assert np.all(np.abs(middle) < 4.5 * error + 1e-3), name
        assert error.max() < 0.04, name
