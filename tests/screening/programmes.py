"""Small screening models and data for the tests."""

import numpy as np
import pandas as pd

from rtjax.data.observations import Observations
from rtjax.models.screening import Screening

PCR = {"test_onset": "gamma:4,1.5", "test_duration": "gamma:14,5", "sensitivity": 0.9}
SEROLOGY = {"test_onset": "gamma:14,4", "sensitivity": 0.9}


def model(**settings):
    return Screening(**{"generation_time": "gamma:4.7,2.9", "population": 20_000} | settings)


def observations(tested, positive, span=1):
    day = span * np.arange(1, len(positive) + 1) - 1
    columns = {
        "day": day,
        "row": np.arange(len(day)) + 2,
        "positive": np.asarray(positive, float),
        "positive_span": span,
    }
    if tested is not None:
        columns |= {"tested": np.asarray(tested, float), "tested_span": span}
    return Observations(pd.DataFrame(columns))
