"""Reading active, recovered and dead cases, and naming their faults."""

import numpy as np
import pytest

import rtjax
from rtjax.data.reading import read
from rtjax.data.series.compartments import NEEDS, compartments
from tests.filters import support

ACTIVE, RECOVERED = np.full(40, 1000), 100 * np.arange(40)


def checked(data, population=1e6):
    return compartments(read(data, NEEDS), population)


def test_cases_stand_in_for_active():
    data = support.frame(ACTIVE, RECOVERED, np.arange(40))
    found = checked(data.assign(cases=data["active"] + data["recovered"] + data["deaths"]).drop(columns="active"))
    np.testing.assert_array_equal(found.active, ACTIVE)
    assert found.notices == ()


@pytest.mark.parametrize(
    ("change", "code", "dates"),
    [
        (-100 * np.clip(np.arange(40) - 9, 0, 6), "recovered-stalls", "2024-01-11 to 2024-01-16"),
        (900 * (np.arange(40) >= 20), "recovered-jumps", "2024-01-21"),
        (-150 * (np.arange(40) >= 30), "recovered-falls", "2024-01-31"),
    ],
)
def test_each_fault_is_named_with_its_dates(change, code, dates):
    (notice,) = checked(support.frame(ACTIVE, RECOVERED + change)).notices
    assert (notice.code, notice.level) == (code, "warning")
    assert dates in notice.message


def test_incomplete_rows_and_absent_deaths_are_noted():
    data = support.frame(ACTIVE, np.where(np.arange(40) == 4, np.nan, RECOVERED)).drop(columns="deaths")
    found = checked(data)
    assert len(found.days) == 39
    assert [notice.code for notice in found.notices] == ["incomplete-rows", "no-deaths"]


@pytest.mark.parametrize("model", ["sird", "switching-sir", "sir-fit", "gseir-fit"])
def test_compartments_above_the_population_are_an_error(model):
    with pytest.raises(rtjax.InputError, match="exceed the population of 4,000 on 2024-02-01"):
        rtjax.fit(support.frame(ACTIVE, RECOVERED), model, settings={"population": 4000})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (support.frame(ACTIVE - 30 * np.arange(40), RECOVERED), "negative"),
        (support.frame(ACTIVE + np.arange(40), RECOVERED).rename(columns={"active": "cases"}), "exceed cases"),
        (support.frame(ACTIVE, 100 + 30 * (np.arange(40) % 2)), "--no-cumulative"),
        (support.frame(0 * ACTIVE, RECOVERED), "no active cases"),
    ],
)
def test_impossible_values_are_refused(data, message):
    with pytest.raises(rtjax.InputError, match=message):
        checked(data)
