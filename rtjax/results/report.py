"""The report: one HTML file, with no scripts and no links out, for a reader who did not run the fit."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from rtjax.results import opening, summary
from rtjax.results.estimates import ALL
from rtjax.results.pages import PageTable, as_table, page
from rtjax.results.record import Record
from rtjax.results.text import date_label, number

_RECENT_DAYS = 14
_SHORT_TABLE = 30
_LONGEST_VALUE = 300
_KINDS = {"estimate": "estimate", "partial": "from partial data", "forecast": "forecast"}


def figure_and_report(record: Record, truth: pd.DataFrame | None = None) -> tuple[bytes, bytes]:
    """``summary.png``, and ``report.html``, which embeds it."""
    from rtjax.results import figures

    title = partial(figures.title_of, record)
    main = figures.main_variables(record)
    rest = [name for name in figures.choices(record) if name not in main]
    picture = figures.png(figures.summary_figure(record, main, truth))
    forecasts = summary.forecasts(record)
    html = page(
        "report.html",
        **_headline(record),
        record=record,
        title=opening.title(record),
        opening=opening.sentences(record),
        picture=picture,
        picture_shows=", ".join(map(title, main)),
        more=figures.png(figures.summary_figure(record, rest, truth)) if rest else None,
        more_shows=", ".join(map(title, rest)),
        kinds=set(record.estimates["kind"]),
        recent=_recent_rt(record),
        forecasts={
            title(name): _by_date(_overall(forecasts, name), record.calendar.unit)
            for name in forecasts.loc[forecasts["group"] == ALL, "variable"].unique()
        },
        parameters=as_table(record.parameters[["parameter", "median", "lower_90", "upper_90", "mean", "sd"]]),
        tables={name: as_table(table, _SHORT_TABLE) for name, table in record.tables.items()},
        diagnostics=list(_flattened(record.posterior.diagnostics)),
        settings=list(_flattened(record.settings)),
    )
    return picture, html.encode(errors="xmlcharrefreplace")


def notebook_html(record: Record) -> str:
    return page("notebook.html", **_headline(record))


def _headline(record: Record) -> dict[str, object]:
    return {
        "subject": summary.subject(record),
        "unreliable": "" if record.reliable else summary.UNRELIABLE,
        "lines": summary.headline(record),
        "notices": summary.by_gravity(record.posterior.notices),
    }


def _overall(table: pd.DataFrame, variable: str) -> pd.DataFrame:
    return table[(table["variable"] == variable) & (table["group"] == ALL)]


def _recent_rt(record: Record) -> PageTable:
    rows = _overall(record.estimates, "rt")
    rows = rows[rows["kind"] != "forecast"]
    return _by_date(rows.tail(_RECENT_DAYS + int((rows["kind"] == "partial").sum()) // 2), record.calendar.unit)


def _by_date(rows: pd.DataFrame, unit: str) -> PageTable:
    is_rt = bool((rows["variable"] == "rt").all())
    write = "{:.2f}".format if is_rt else number

    def interval(row: object, level: int) -> str:
        lower, upper = getattr(row, f"lower_{level}"), getattr(row, f"upper_{level}")
        return f"{write(lower)} to {write(upper)}" if upper >= lower else ""

    header = ["date", "median", "90% interval", "basis" if is_rt else "50% interval"]
    body = [
        [
            date_label(row.date, unit),
            write(row.median),
            interval(row, 90),
            _KINDS[row.kind] if is_rt else interval(row, 50),
        ]
        for row in rows.itertuples()
    ]
    return PageTable(header, body, [False, True, True, not is_rt], 0)


def _flattened(values: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif text := _in_short(value):
            yield f"{prefix}{key}", text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}… (see run.json)"


def _in_short(value: object) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(_in_short(item) for item in value[:_LONGEST_VALUE])
    return f"{value:.6g}" if isinstance(value, float) else number(value)
