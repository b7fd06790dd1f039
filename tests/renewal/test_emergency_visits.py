import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.data.reading import read
from rtjax.models import Renewal

pytestmark = pytest.mark.slow

TIMES = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}
MODEL = Renewal(**TIMES, ed_share_delay="gamma:4,2", reporting_rate=0.01)


@pytest.fixture(scope="module")
def data():
    """A few cases a day, and the weekly mean of the share."""
    table = rtjax.simulate(MODEL, scenario="lockdown", days=49, seed=0)
    return table.assign(ed_share=table["ed_share"].rolling(7).mean().where(table.index % 7 == 6))


def test_a_weekly_share_sharpens_rt_and_is_predicted_as_a_share(data):
    joint, alone = rtjax.fit(data, MODEL), rtjax.fit(data, **TIMES)
    errors = [
        np.abs(fit.estimates().query("variable == 'rt'")["median"][:49] - data["true_rt"].to_numpy())
        for fit in (joint, alone)
    ]
    assert joint.reliable and errors[0].mean() < 0.8 * errors[1].mean()
    shares = joint.estimates().query("variable == 'ed_share'")
    assert shares["median"][:7].to_numpy() == pytest.approx(data["ed_share"].dropna().to_numpy(), rel=0.25)
    assert len(shares) == 9 and "fractional-counts" not in {notice.code for notice in joint.notices}


def test_a_percentage_is_the_same_share_and_a_count_is_refused(data):
    share, percent = (MODEL.bind(read(data.assign(ed_share=data["ed_share"] * k), MODEL.needs), 0) for k in (1, 100))
    assert data["ed_share"].max() > 0.01 and share.digest() == percent.digest()
    with pytest.raises(rtjax.InputError, match="ed_visits_delay"):
        MODEL.bind(read(data.assign(ed_share=data["ed_share"] * 1e6), MODEL.needs), 0)


def test_a_count_of_visits_is_a_signal_and_alone_it_is_still_read_as_cases():
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=20), "ed_visits": [30, 25, 41, 28] * 5})
    model = Renewal(generation_time=TIMES["generation_time"], ed_visits_delay="gamma:4,2")
    assert (
        model.bind(read(table, model.needs), 0).series.observed["ed_visits"][:20].tolist()
        == table["ed_visits"].tolist()
    )
    assert read(table, Renewal(**TIMES).needs).roles == ("cases",)
