import pandas as pd
import pytest

from rtjax.data.observations import Observations
from rtjax.results.forecasts import observed


@pytest.mark.parametrize(("deaths", "active"), [({}, [8, 14]), ({"deaths": [1.0, 3.0]}, [7, 11])])
def test_active_cases_follow_from_the_totals(deaths, active):
    table = pd.DataFrame({"day": [1, 2], "cases": [10.0, 20.0], "recovered": [2.0, 6.0]} | deaths)
    assert observed(Observations(table), "active").value.tolist() == active
