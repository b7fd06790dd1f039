import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Calendar, Observations
from rtjax.results.plausibility import against_data, impossible

DAYS = np.arange(40)
COUNTS = np.random.default_rng(0).poisson(100, 40).astype(float)


def predicting(mean, rt=1.0):
    draws = np.random.default_rng(1).poisson(mean, (1, 400, 40)).astype(float)
    return Posterior(DAYS, {"cases": draws, "rt": np.broadcast_to(rt, draws.shape)})


@pytest.mark.parametrize(
    ("mean", "misses"),
    [
        (100, False),
        (115, False),
        (np.where(DAYS % 20 == 7, 5, 100), False),
        (np.where(DAYS < 15, 30, 100), True),
        (np.where(DAYS > 35, 400, 100), True),
    ],
    ids=["right", "a little off", "two stray rows", "a stretch", "the end"],
)
def test_a_fit_that_misses_its_data_is_unreliable(mean, misses):
    found = against_data(predicting(mean), {"cases": COUNTS}, {"cases": np.ones(40, bool)}, Calendar())
    assert [(notice.code, notice.level) for notice in found] == [("misses-data", "unreliable")] * misses


@pytest.mark.parametrize(
    ("mean", "rt", "codes"),
    [
        (np.where(DAYS < 30, 100, 5e4), 6.0, []),
        (np.where(DAYS < 30, 100, 1e9), 1.0, ["impossible-forecast"]),
        (100, np.where(DAYS > 20, 3000, 1.0), ["impossible-rt"]),
        (100, np.where(DAYS < 3, 40, 1.0), ["extreme-rt"]),
    ],
)
def test_what_cannot_be_is_named(mean, rt, codes):
    seen = Observations(pd.DataFrame({"day": DAYS[:30], "cases": COUNTS[:30], "cases_span": 1}))
    assert [notice.code for notice in impossible(predicting(mean, rt), seen)] == codes


def test_an_unreliable_fit_prints_no_rt():
    data = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=21), "cases": 3 ** np.arange(21)})
    fit = rtjax.fit(data, "cori", generation_time="fixed:4", horizon=0, cumulative=False)
    assert fit.latest().rt[0] == pytest.approx(81, rel=0.01) and not fit.reliable
    for text in (repr(fit), fit._repr_html_()):
        assert "no estimate" in text and "81.0" not in text and "Doubling" not in text
