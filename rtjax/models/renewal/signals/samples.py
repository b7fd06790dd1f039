"""Samples of wastewater, laid out by day and site."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from rtjax.data.observations import Observations, natural_order
from rtjax.errors import InputError
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals.base import Layout
from rtjax.models.renewal.signals.sample_noise import NO_LOWER_BOUND
from rtjax.statespace.arrays import Either

ROLE = "concentration"


class SampleDay(NamedTuple):
    log_dilution: Float[Either, "*step site"]  # the day's flow over the site's usual one
    spread: Float[Either, "*step site"]  # of the mean of the replicates, beside that of one reading
    gap: Float[Either, "*step site"]  # this and the next are as in ``LogSample``
    top: Float[Either, "*step site"]


@dataclass(frozen=True, kw_only=True)
class Samples(Layout):
    """Its ``value`` is the logarithm of the concentration, or of its upper bound."""

    inputs: SampleDay
    sites: tuple[str, ...]
    has_flow: Bool[np.ndarray, "step site"]
    table: pd.DataFrame
    """The rows of ``Observations.samples``, with their ``step`` and ``place`` in those arrays."""


def lay_out(observations: Observations, days: np.ndarray, lag: int) -> Samples:
    table = observations.samples
    if table is None or not (table["least"] > 0).any():
        raise InputError(
            f"{observations.source} has no sample above its limit of detection in the period that is used."
        )
    sites = tuple(sorted(set(table["site"]), key=natural_order))
    table = table.assign(step=table["day"] - days[0], place=pd.Index(sites).get_indexer(table["site"]))

    def by_day(values: pd.Series | bool, otherwise: float | bool) -> np.ndarray:
        array = np.full((len(days), len(sites)), otherwise)
        array[table["step"], table["place"]] = values
        return array

    log_flow, value = np.log(table["flow"]), np.log(table[ROLE])
    dilution = (log_flow - log_flow.groupby(table["site"]).transform("median")).fillna(0.0)
    spread = np.sqrt(1 - priors.LABORATORY_SHARE + priors.LABORATORY_SHARE / table["replicates"])
    gap = (value - np.log(table["least"].where(table["least"] > 0))).fillna(NO_LOWER_BOUND)
    inputs = SampleDay(
        by_day(dilution, 0.0), by_day(spread, 1.0), by_day(gap, 0.0), by_day(value.where(gap > 0, 0.0), 0.0)
    )
    seen, has_flow = by_day(True, False), by_day(log_flow.notna(), False)
    return Samples(
        inputs=inputs, value=by_day(value, 0.0), seen=seen, lag=lag, sites=sites, has_flow=has_flow, table=table
    )
