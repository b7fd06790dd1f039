"""A fit in a few plain sentences, the same in a terminal, a notebook and the report."""

import shutil
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rtjax.errors import Notice
from rtjax.results import findings
from rtjax.results.estimates import ALL
from rtjax.results.findings import Line, interval
from rtjax.results.outcomes import trajectories
from rtjax.results.record import SENSITIVITY_BAND, Record
from rtjax.results.terminal import printable
from rtjax.results.text import date_label, number, percent

UNRELIABLE = "UNRELIABLE FIT: do not use these numbers as they stand."

_LEVELS = ("unreliable", "warning", "note")
_SLOWEST_DOUBLING = 365
_MOST_PARAMETERS = 8


def subject(record: Record) -> str:
    """What was fitted, and how."""
    data, label = record.observations, record.calendar.label
    return (
        f"{data.source}, {label(data.first_day)} to {label(data.last_day)}, in steps of {data.step} ({record.method})"
    )


def trend(probability: float) -> str:
    """P(Rt > 1) in words."""
    if np.isnan(probability):
        return ""
    if abs(probability - 0.5) < 0.25:
        return "not clearly growing or declining"
    direction = "growing" if probability > 0.5 else "declining"
    return direction if abs(probability - 0.5) > 0.45 else f"likely {direction}"


def duration(days: float) -> str:
    """The length of a doubling or halving time, in words."""
    days = abs(days)
    return "over a year" if days > _SLOWEST_DOUBLING else f"{days:.{1 if days < 10 else 0}f} days"


def headline(record: Record) -> list[Line]:
    """The latest Rt, its trend, and the end of the forecast. An unreliable fit has no headline."""
    if not record.reliable:
        return [Line("Rt", "no estimate", "the fit failed its checks; its numbers are in the table of estimates")]
    lines = []
    latest = record.latest
    for _, row in _overall(latest):
        lines.append(_rt(record, row, "Rt on"))
        lines += _sensitivity(record, row["date"])
        if words := trend(row["probability_above_1"]):
            lines.append(Line("P(Rt > 1)", percent(row["probability_above_1"]), words))
        if not np.isnan(days := row["doubling_time"]):
            label = "Doubling time" if days > 0 else "Halving time"
            lines.append(Line(label, duration(days), f"growth of {row['growth_rate']:+.1%} a day"))
        for _, later in _overall(record.last_of_kind("partial")):
            if later["date"] != row["date"]:
                lines.append(_rt(record, later, "Rt on", "from partial data"))
    for _, row in latest[latest["group"] != ALL].iterrows():
        chance = "" if np.isnan(row["probability_above_1"]) else f"P(Rt > 1) {percent(row['probability_above_1'])}"
        lines.append(_rt(record, row, f"Rt of {row['group']} on", chance))
    lines += findings.lines(record)
    if not record.has_rt:
        for _, row in record.parameters.head(_MOST_PARAMETERS).iterrows():
            lines.append(Line(row["parameter"], number(row["median"]), interval(row, number)))
    for _, row in _overall(forecasts(record).drop_duplicates(["variable", "group"], keep="last")):
        span = max(record.spans(row["variable"])[-1:], default=1)
        date = date_label(row["date"], record.calendar.unit)
        label = f"Forecast {row['variable']}, {f'{span} days to ' if span > 1 else ''}{date}"
        lines.append(Line(label, number(row["median"]), interval(row, number)))
    return [*lines, *_scenario_totals(record), *findings.of_forecast(record)]


def _scenario_totals(record: Record) -> Iterator[Line]:
    for name, averted in findings.averted(record).items():
        if record.is_data(name) and (own := trajectories(record, name).get(ALL)) and own.adds_up:
            for label, spared in (("with the scenario", 0), ("without it", averted.reshape(-1))):
                lower, median, upper = map(number, np.quantile(own.draws.sum(axis=1) + spared, [0.05, 0.5, 0.95]))
                yield Line(f"Total {name} ahead, {label}", median, f"90% interval {lower} to {upper}")


def forecasts(record: Record) -> pd.DataFrame:
    """The rows of the estimates that forecast data, or counts like them."""
    table = record.estimates
    counts = table["variable"].map(record.is_data) | table["variable"].isin(findings.projected(record))
    return table[(table["kind"] == "forecast") & counts]


def by_gravity(notices: tuple[Notice, ...]) -> list[Notice]:
    return sorted(notices, key=lambda notice: _LEVELS.index(notice.level))


def as_text(record: Record) -> str:
    """For a terminal."""
    width = max(60, min(shutil.get_terminal_size().columns, 110))
    parts = [f"Fit of {subject(record)}", *([] if record.reliable else [UNRELIABLE]), ""]
    parts += aligned(headline(record))
    parts += [""] if record.posterior.notices else []
    for notice in by_gravity(record.posterior.notices):
        text = f"{notice.level.capitalize()}: {notice.message} [{notice.code}]"
        parts.append(textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False))
    return printable("\n".join(parts))


def aligned(lines: list[Line]) -> list[str]:
    indent = max((len(line.label) for line in lines), default=0)
    return [f"  {label:<{indent}}  {value}" + (f" ({detail})" if detail else "") for label, value, detail in lines]


def _overall(table: pd.DataFrame) -> Any:
    return table[table["group"] == ALL].iterrows()


def _rt(record: Record, row: pd.Series, label: str, remark: str = "") -> Line:
    detail = "; ".join(filter(None, (interval(row, "{:.2f}".format), remark)))
    return Line(f"{label} {date_label(row['date'], record.calendar.unit)}", f"{row['rt']:.2f}", detail)


def _sensitivity(record: Record, date: object) -> list[Line]:
    band = record.tables.get(SENSITIVITY_BAND)
    if band is None:
        return []
    rows = band[(band["variable"] == "rt") & (band["date"] == date)].dropna()
    return [
        Line("Sensitivity band", f"{lower:.2f} to {upper:.2f}", "not a credible interval")
        for lower, upper in zip(rows["lower"], rows["upper"], strict=True)
    ]
