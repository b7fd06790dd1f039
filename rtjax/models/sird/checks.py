"""How either form of ``sird`` is held against the data."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from rtjax.data.series.compartments import Compartments
from rtjax.errors import Notice

COMPARED = ("active", "recovered", "deaths", "new_cases")

_MISMATCH = 2.0


def rrmse(reported: np.ndarray, estimated: np.ndarray) -> float:
    """Equation 33, which takes no root. A day with a report of zero adds nothing."""
    errors = np.divide(reported - estimated, reported, out=np.zeros(len(reported)), where=reported != 0)
    return float(np.mean(errors**2))


def errors(data: Compartments, estimates: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The table ``rrmse``, from each of ``COMPARED`` on the rows after the first."""
    reported = data.active[1:], data.recovered[1:], data.deaths[1:], np.diff(data.cases) / np.diff(data.days)
    found = [rrmse(values, estimates[name]) for name, values in zip(COMPARED, reported, strict=True)]
    return pd.DataFrame({"variable": [*COMPARED, "total"], "rrmse": [*found, sum(found)]})


def period_mismatch(data: Compartments, period: float, *, learned: bool) -> Iterator[Notice]:
    """``learned`` says whether the fit has a removal rate of its own, or takes it from the period."""
    person_days, removals = np.trapezoid(data.active, data.days), data.removed[-1] - data.removed[0]
    if person_days > 50 * period and not 1 / _MISMATCH < removals * period / person_days < _MISMATCH:
        seen = f"stay active for about {person_days / removals:.0f} days" if removals > 0 else "are never removed"
        effect = (
            "Rt assumes that they transmit only for that period. Set it if it is wrong for this disease."
            if learned
            else "Rt is then a compromise between new and active cases, and the forecast is poor. Check the recovered "
            "counts, or set infectious_period."
        )
        yield Notice("period-mismatch", f"In these data cases {seen}, but infectious_period is {period:g}. {effect}")
