"""The headline of a fit: where Rt stands now."""

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Calendar
from rtjax.results.estimates import by_group

COLUMNS = ("group", "date", "rt", "lower_90", "upper_90", "probability_above_1", "growth_rate", "doubling_time")


def latest_table(posterior: Posterior, estimates: pd.DataFrame, calendar: Calendar, kind: str) -> pd.DataFrame:
    """For each group, Rt on the last day of this ``kind``.

    ``doubling_time`` is in days, from the median growth rate; a negative one is a halving time. What a model does not
    estimate is NaN.
    """
    rows = []
    dates = calendar.dates(posterior.days)
    of_kind = estimates[estimates["kind"] == kind]
    growth = of_kind[of_kind["variable"] == "growth_rate"]
    draws = by_group(posterior, posterior.series["rt"], axis=3) if "rt" in posterior.series else {}
    for _, last in of_kind[of_kind["variable"] == "rt"].drop_duplicates("group", keep="last").iterrows():
        group, date = last["group"], last["date"]
        spread = group in draws and last["upper_95"] > last["lower_95"]
        above = np.mean(draws[group][:, :, np.flatnonzero(dates == date)[0]] > 1) if spread else np.nan
        rate = growth.loc[(growth["group"] == group) & (growth["date"] == date), "median"].mean()
        doubling = np.log(2) / rate if rate else np.nan
        rows.append((group, date, last["median"], last["lower_90"], last["upper_90"], above, rate, doubling))
    return pd.DataFrame(rows, columns=list(COLUMNS))
