import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtjax.data.observations import Calendar, Observations
from rtjax.errors import InputError


@settings(deadline=None, derandomize=True)
@given(st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)))
def test_days_agree_with_the_standard_calendar(date):
    calendar = Calendar()
    day = calendar.day(date)
    assert {calendar.day(form) for form in (str(date), pd.Timestamp(date), np.datetime64(date))} == {day}
    assert (calendar.label(day), calendar.weekday(day)) == (str(date), date.weekday())
    assert calendar.dates([day])[0] == np.datetime64(date)


def test_dates_and_day_numbers_are_not_mixed():
    assert Calendar(dated=False).day("-3") == -3
    for calendar, value in ((Calendar(), 5), (Calendar(dated=False), "2024-01-01"), (Calendar(), "01/02/2024")):
        with pytest.raises(InputError):
            calendar.day(value)


def test_labels_join_runs_and_count_the_rest():
    assert Calendar(dated=False).labels([9, 1, 2, 3, 5, 10], most=2) == "day 1 to day 3, day 5 and 2 more"


def test_a_triangle_as_it_stood_and_its_digest():
    rows = {"day": [7, 7, 14, 14], "report_day": [7, 15, 14, 15], "cases": [5.0, 2, 4, np.nan], "cases_span": 7}
    observations = Observations(pd.DataFrame(rows | {"row": [2, 3, 4, 5]}))
    assert (observations.first_day, observations.last_day, observations.roles) == (1, 14, ("cases",))
    assert observations.counts("cases").value.tolist() == [7, 4]
    assert observations.until(14).counts("cases").value.tolist() == [5, 4]
    assert observations.digest() == Observations(pd.DataFrame(rows).iloc[:, ::-1]).digest()
    assert observations.digest() != observations.until(14).digest()
