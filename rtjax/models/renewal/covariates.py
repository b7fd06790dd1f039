"""Columns of the file that shift log Rt, such as mobility or school terms."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from rtjax.core.pytrees import pytree
from rtjax.data.observations import Observations
from rtjax.errors import InputError, Notice
from rtjax.models.renewal.settings import RenewalSettings
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import EFFECT, PyTree


@pytree
@dataclass(frozen=True)
class Effects:
    """The change in log Rt for one unit of each covariate."""

    sd: Either
    first: Either  # the values on the first day, less their centres

    def prior(self, of_rt: PyTree) -> jax.Array:
        """``of_rt`` has the parameters of Rt's process, with which a pooled fit draws the effects."""
        return numpyro.sample("covariate_effect", dist.Normal(0.0, self.sd), infer=EFFECT)


class Covariates(NamedTuple):
    values: np.ndarray  # (day, covariate), through the forecast
    last: int  # the last step of the data
    notices: tuple[Notice, ...]

    @property
    def fitted(self) -> np.ndarray:
        return self.values[: self.last + 1]


def covariates_of(settings: RenewalSettings, observations: Observations, days: np.ndarray) -> Covariates:
    """A value holds for the days of its row, and until the next row."""
    table, label = observations.covariates, observations.calendar.label
    columns, notices = [], []
    for index, name in enumerate(settings.covariates):
        if table is None or name not in table:
            raise InputError(f"{observations.source} has no covariate {name!r}. Fit from the file that has it.")
        rows = table[table[name].notna()]
        ends, values = rows["day"].to_numpy(int), rows[name].to_numpy(float)
        starts = ends - rows[f"{name}_span"].to_numpy(int) + 1
        column = values[np.maximum(np.searchsorted(starts, days, side="right") - 1, 0)]
        within = days[days <= observations.last_day]
        following = np.minimum(np.searchsorted(ends, within), len(ends) - 1)
        if len(blank := within[(starts[following] > within) | (ends[following] < within)]):
            message = f"{name} has no value on {observations.calendar.labels(blank)}. The one before was used there"
            notices.append(Notice("covariate-filled", f"{message}, or at the start the first."))
        if settings.covariate_forecast is not None:
            column[days > observations.last_day] = settings.covariate_forecast[index]
        elif days[-1] > max(ends[-1], observations.last_day):
            message = (
                f"The forecast holds {name} at {values[-1]:g}, its value on {label(ends[-1])}. To state its values, "
                "add rows without counts to the file, or set covariate_forecast."
            )
            notices.append(Notice("covariate-held", message, "note"))
        columns.append(column)
    return Covariates(np.column_stack(columns), observations.last_day - int(days[0]), tuple(notices))


def prior_sds(settings: RenewalSettings, values: np.ndarray) -> np.ndarray:
    """Of the effects for one unit, from the range of (day, covariate) ``values``."""
    if constant := [name for name, own in zip(settings.covariates, values.T, strict=True) if not np.ptp(own)]:
        raise InputError(f"The covariate {constant[0]!r} never changes in the days that are fitted. Leave it out.")
    return settings.covariate_sd / np.ptp(values, axis=0)


def effects_table(names: tuple[str, ...], effects: np.ndarray) -> pd.DataFrame:
    """From draws of shape (..., covariate): the factor by which one unit of each multiplies Rt."""
    lower, median, upper = np.exp(np.quantile(effects.reshape(-1, len(names)), [0.05, 0.5, 0.95], axis=0))
    return pd.DataFrame({"covariate": names, "rt_ratio": median, "lower_90": lower, "upper_90": upper})
