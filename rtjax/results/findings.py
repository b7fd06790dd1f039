"""The lines of a summary for the further parts of a fit: a variant, severity, beds, the forecast."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.forecasting.protocol import AVERTED, MEANINGS
from rtjax.results.estimates import ALL
from rtjax.results.record import Record
from rtjax.results.text import date_label, number, percent, share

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


def averted(record: Record) -> dict[str, np.ndarray]:
    """In a scenario: by variable, draws of its total without the changes less its total with them."""
    parameters = record.posterior.parameters if "changes" in record.posterior.forecast else {}
    return {name.removesuffix(AVERTED): draws for name, draws in parameters.items() if name.endswith(AVERTED)}


def scenario(record: Record) -> str:
    """Its changes in words, if it has any."""
    return "; ".join(
        f"{'Rt x' if own['covariate'] is None else own['covariate']} {own['value']:g} "
        f"from {record.calendar.label(own['day'])}"
        for own in record.posterior.forecast.get("changes", ())
    )


def of_forecast(record: Record) -> Iterator[Line]:
    about = record.posterior.forecast
    if about and record.posterior.days[-1] > record.observations.last_day:
        words = [MEANINGS.get(about["forecaster"]), "counts have no backlogs" * (record.model_name == "renewal")]
        if "persistence" in about:
            days = max(round(about["persistence"]), 1)
            words[0] = f"Rt moves towards {about['target_rt']:.2f} over about {days} day{'s' * (days > 1)}"
        yield Line("Forecaster", about["forecaster"], "; ".join(filter(None, words)))
    if changes := scenario(record):
        yield Line("Scenario", changes, "")
    for _, row in record.parameters[
        record.parameters["parameter"].isin([f"{n}{AVERTED}" for n in averted(record)])
    ].iterrows():
        label = f"{row['parameter'].removesuffix(AVERTED).replace('_', ' ').capitalize()} averted"
        yield Line(label, number(row["median"]), interval(row, number))
    if (outbreak := about.get("outbreak")) is not None:
        yield Line(f"Total {outbreak['variable']} so far", number(outbreak["total"]), "")
        one = "case" if outbreak["variable"] == "cases" else "one"
        yield Line(f"Days since the last {one}", str(outbreak["days_since_last"]), "")
        if "probability_over" in outbreak:
            yield Line(f"Chance of no further {one}", percent(outbreak["probability_over"]), "if none is imported")


def of_outcomes(record: Record, table: pd.DataFrame) -> Iterator[Line]:
    """From the table of ``Fit.outcomes``. A scenario's totals are among the summary's own lines."""
    for _, row in table.iterrows():
        name = row["variable"] if row["group"] == ALL else f"{row['variable']} ({row['group']})"
        if row["outcome"] == "total" and name in averted(record) and record.is_data(name):
            continue
        if row["outcome"] == "total":
            yield Line(
                f"Total {name} ahead, to {date_label(row['date'], record.calendar.unit)}",
                number(row["median"]),
                interval(row, number),
            )
        elif row["outcome"] == "peak":
            yield Line(f"Highest {name} ahead", number(row["median"]), interval(row, number))
            if pd.isna(row["date"]):
                continue
            middle, first, last = (
                date_label(row[key], record.calendar.unit) for key in ("date", "date_lower_90", "date_upper_90")
            )
            yield Line("Its date", middle, f"90% interval {first} to {last}")
        elif row["outcome"] != "averted":
            what = "the total" if row["outcome"] == "total_above" else "any row"
            yield Line(f"Chance that {what} of {name} passes {number(row['level'])}", percent(row["chance"]), "")
