"""The lines of a summary for the further parts of the model ``renewal``: a variant, severity and beds."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandas as pd

from rtjax.results.record import Record
from rtjax.results.text import date_label, number, share

_PARAMETERS: dict[str, tuple[str, Callable[[float], str], str]] = {
    "variant_advantage": ("Variant's advantage", "{:.2f}".format, " times the others' Rt"),
    "fatality_ratio": ("Fatality ratio of cases", share, ""),
    "stay_mean": ("Mean stay", number, " days"),
}
_ON_THE_LATEST_DAY = {
    "variant_rt": ("Variant's Rt on", "{:.2f}".format),
    "variant_share": ("Variant's share on", share),
}
_PROJECTED = ("projected_admissions", "projected_deaths", "occupancy")


class Line(NamedTuple):
    label: str
    value: str
    detail: str


def interval(row: pd.Series, write: Callable[[float], str]) -> str:
    if not row["upper_90"] > row["lower_90"]:
        return ""
    return f"90% interval {write(row['lower_90'])} to {write(row['upper_90'])}"


def projected(record: Record) -> list[str]:
    """The counts that are forecast with no data of their own."""
    own = record.posterior.series if record.model_name == "renewal" else ()
    return [name for name in _PROJECTED if name in own and not record.is_data(name)]


def lines(record: Record) -> Iterator[Line]:
    if record.model_name != "renewal":
        return
    for _, row in record.parameters[record.parameters["parameter"].isin(_PARAMETERS)].iterrows():
        label, write, unit = _PARAMETERS[row["parameter"]]
        yield Line(label, f"{write(row['median'])}{unit}", interval(row, write))
    if (dominance := record.tables.get("variant_dominance")) is None:
        return
    latest = record.estimates[record.estimates["date"].isin(record.latest["date"])]
    for _, row in latest[latest["variable"].isin(_ON_THE_LATEST_DAY)].iterrows():
        label, write = _ON_THE_LATEST_DAY[row["variable"]]
        yield Line(f"{label} {date_label(row['date'])}", write(row["median"]), interval(row, write))
    first = record.estimates["date"].min()
    dates = {
        chance: "the start" if date == first else date_label(date)
        for chance, date in zip(dominance["chance"].round(2), dominance["date"], strict=True)
    }
    detail = f"90% interval {dates[0.05]} to {dates.get(0.95, 'over a year on, or never')}" if dates else ""
    yield Line("Variant dominant from", dates.get(0.5, "not within a year"), detail)
