"""The share still to come, from triangles whose releases paused or moved."""

import numpy as np
import pandas as pd
import pytest

from rtjax.data.observations import Needs
from rtjax.models.renewal.signals.truncation import learned
from tests.data.tables import load

TRIANGLE = Needs(optional=("report_date",))


def versions(step, releases, shares):
    """Each date ends at 1,000. A release shows the share that is due at the date's age."""
    rows = [
        (day, release, 1000 * shares(release - day))
        for release in releases
        for day in range(0, release + 1, step)
        if release - day < 100
    ]
    frame = pd.DataFrame(rows, columns=["date", "report_date", "cases"])
    days = {name: pd.Timestamp("2024-01-06") + pd.to_timedelta(frame[name], "D") for name in ("date", "report_date")}
    return load(frame.assign(**days), TRIANGLE, cumulative=True)


def weekly(age):
    return 0.8 if age < 7 else 0.95 if age < 14 else 1.0


@pytest.mark.parametrize("absent", [[], [36], range(28, 36), range(31, 39), range(8, 36)])
def test_a_pause_in_weekly_releases_is_no_delay(absent):
    unreported = learned(versions(7, [7 * week + 4 for week in range(40) if week not in absent], weekly))
    np.testing.assert_allclose(unreported.odds[[0, 7, 14]], [0.25, 1 / 0.95 - 1, 0], atol=0.005)
    assert ("release-pause" in {notice.code for notice in unreported.notices}) == bool(absent)


@pytest.mark.parametrize("late", [[37], range(10, 36)])
def test_a_release_on_a_later_day_is_no_delay(late):
    unreported = learned(versions(7, [7 * week + 4 + 2 * (week in late) for week in range(40)], weekly))
    assert unreported.odds[0] == pytest.approx(0.25, abs=0.08)


@pytest.mark.parametrize("absent", [range(80, 83), range(70, 85), range(30, 40)])
def test_a_pause_in_daily_releases_is_no_delay(absent):
    unreported = learned(versions(1, [day for day in range(90) if day not in absent], lambda age: min(age + 1, 4) / 4))
    np.testing.assert_allclose(unreported.odds[:4], [3, 1, 1 / 3, 0], atol=0.01)


def test_closed_weekends_are_no_pause():
    open_days = [day for day in range(90) if day % 7 > 1]
    unreported = learned(versions(1, open_days, lambda age: min(age + 1, 4) / 4))
    assert "release-pause" not in {notice.code for notice in unreported.notices}


def test_the_pause_of_2025_in_the_united_states(shared):
    path = shared / "data/covid_hub/us_versions_with_pause.csv"
    observations = load(path, TRIANGLE, columns={"report_date": "as_of"}, cumulative=True)
    nowcast = observations.counts("cases").value[-1] * (1 + learned(observations).odds[0])
    assert nowcast == pytest.approx(4722, rel=0.08)
