"""Last rows that are low because of reporting, and not because of transmission."""

import numpy as np
import pytest

import rtjax
from rtjax.models import Renewal
from rtjax.models.renewal.signals.passing_fall import RowAge, longest_dip
from tests.renewal.test_outbreaks import MODEL, codes, fitted, reports, rows, table

pytestmark = pytest.mark.slow

RT = 1.2
SHARES = {"holidays": [0.5, 0.3, 0.4, 0.5], "incomplete": [0.9, 0.8, 0.6, 0.4, 0.15]}


def damaged(shares):
    cases = reports(np.full(50, RT), 500)
    return np.append(cases[: -len(shares)], np.round(cases[-len(shares) :] * np.array(shares)))


def latest(fit):
    return rows(fit, "rt").query("kind != 'forecast'").iloc[-1]


@pytest.mark.parametrize("kind", SHARES)
def test_the_interval_holds_rt_and_the_forecast_recovers(kind):
    cases = damaged(SHARES[kind])
    fit = fitted(cases)
    assert latest(fit)["lower_90"] < RT < latest(fit)["upper_90"] and latest(fit)["median"] > 1
    assert rows(fit, "cases").query("kind == 'forecast'")["median"][:7].sum() > cases[-14:-7].sum()
    week = fit.posterior.series["cases"][:, :, 50:57].sum(axis=2) / fit.posterior.series["infections"][:, :, 43:50].sum(
        axis=2
    )
    assert np.quantile(week, 0.1) < 0.8 < np.median(week)  # reporting may also stay low
    assert all(word in codes(fit)["low-last-days"] for word in ("2024-02-19", "chance", "truncation", "holidays"))


def test_rows_at_face_value_pull_rt_down():
    model = Renewal(generation_time=MODEL.generation_time, delay=MODEL.delay, clean=False)
    fit = rtjax.fit(table(damaged(SHARES["holidays"])), model, cumulative=False)
    assert latest(fit)["median"] < 1 and "low-last-days" not in codes(fit)


def test_a_lockdown_is_found_within_two_weeks():
    fit = fitted(reports(np.append(np.full(36, 1.3), np.full(14, 0.6)), 500))
    assert latest(fit)["upper_90"] < 1 and "low-last-days" not in codes(fit)


def test_a_week_is_as_late_as_its_days_are_on_average():
    daily = RowAge.of(np.arange(70) < 63, np.ones(70))
    seen = (np.arange(70) % 7 == 6) & (np.arange(70) < 63)
    weekly = RowAge.of(seen, np.arange(70) % 7 + 1.0)
    np.testing.assert_allclose(weekly.lateness[seen], daily.lateness[:63].reshape(9, 7).mean(axis=1))
    assert weekly.following[seen].tolist() == list(range(8, -1, -1)) and not daily.lateness[63:].any()
    assert [longest_dip(own) for own in (np.ones(63, bool), seen, np.ones(10, bool), np.ones(2, bool))] == [7, 2, 3, 0]


@pytest.mark.parametrize("name", ["holiday_end", "incomplete_end"])
def test_damaged_real_counts_give_the_rt_of_the_whole_ones(shared, name):
    whole, fit = (rtjax.fit(shared / f"files/silent/{own}.csv", MODEL) for own in ("control_counts", name))
    assert whole.reliable and fit.reliable and "low-last-days" in codes(fit).keys() - codes(whole).keys()
    assert latest(whole)["lower_90"] < latest(fit)["median"] < latest(whole)["upper_90"]
    assert latest(fit)["lower_90"] < latest(whole)["median"] < latest(fit)["upper_90"]
