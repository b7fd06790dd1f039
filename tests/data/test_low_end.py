"""The warning about last days that look incomplete."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.data.observations import Counts
from rtjax.data.series.low_end import low_days
from rtjax.models import Renewal
from rtjax.results.plausibility import low_end
from tests.data.tables import load, told

TIME = "gamma:4.7,2.9"
INCOMPLETE = [0.9, 0.8, 0.6, 0.4, 0.15]


def rows(values, step=1):
    return Counts(step * np.arange(len(values)), np.full(len(values), step), np.asarray(values, float))


def lowered(values, shares):
    return np.append(values[: -len(shares)], np.round(values[-len(shares) :] * np.array(shares)))


def series(growth):
    mean = 900 * np.exp(growth * np.arange(84)) * np.resize([1.3, 1.2, 1.1, 1.1, 1.0, 0.7, 0.6], 84)
    return np.random.default_rng(0).negative_binomial(200, 200 / (200 + mean))


@pytest.mark.parametrize("growth", [-0.03, 0.0, 0.05])
def test_a_sudden_fall_is_found_and_a_steady_one_is_not(growth):
    daily = series(growth)
    weekly = daily.reshape(-1, 7).sum(axis=1)
    assert not len(low_days(rows(daily))) and not len(low_days(rows(weekly, 7)))
    assert low_days(rows(lowered(daily, [0.4] * 4))).tolist() == [80, 81, 82, 83]
    assert low_days(rows(lowered(weekly, [0.4]), 7)).tolist() == [77]


def test_a_setting_that_explains_the_fall_ends_the_warning():
    data = load(pd.Series(lowered(series(0.0), INCOMPLETE), pd.date_range(end="2024-12-26", periods=84), name="cases"))
    for settings, warnings in (({}, 1), ({"truncation": "gamma:2,1"}, 0), ({"holidays": ["2024-12-26"]}, 0)):
        assert len(list(low_end(Renewal(generation_time=TIME, **settings), data))) == warnings


def test_clean_series_seldom_warn(shared):
    whole = [own["cases"].to_numpy() for _, own in pd.read_csv(shared / "benchmarks/cases.csv").groupby("series")]
    cuts = [values[:end] for values in whole for end in range(len(values), 27, -5)]
    assert np.mean([len(low_days(rows(values))) > 0 for values in cuts]) < 0.02
    assert np.mean([len(low_days(rows(lowered(values, INCOMPLETE)))) > 0 for values in cuts]) > 0.55


@pytest.mark.parametrize(
    ("name", "warned"), [("control_counts", False), ("holiday_end", True), ("incomplete_end", True)]
)
def test_the_damaged_ends(shared, name, warned):
    fit = rtjax.fit(shared / f"files/silent/{name}.csv", "cori", generation_time=TIME, horizon=0)
    assert ("low-last-days" in told(fit)) == warned
