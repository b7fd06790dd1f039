"""Concentrations as laboratories write them: numbers, their logarithms, ``<500``, ``<LOD`` and ``ND``."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.data.files import names
from rtjax.data.files.cells import key_of, plain, text_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning.columns import read_numbers
from rtjax.errors import InputError, Notice

_BASES = {"ln": np.e, "log10": 10.0, "log2": 2.0}
_OPTION = "--set data.logged=ln, log10 or log2"
_LESS = r"(?:<=?|≤|&lt;|less than|below|under)\s*(?:the )?"
_BELOW_NUMBER = re.compile(rf"{_LESS}(?:(?:lod|loq|dl|mdl)\W*?)?([-+]?[.,]?\d[\d.,' eE+-]*?)\s*\)?", re.I)
_NOT_DETECTED = re.compile(
    rf"(?:{_LESS})?(?:l?lod|l\.o\.d\.?|m?dl|ld|(?:limit of )?detection(?: limit)?)|n\.?[dn]\.?|n/d|bdl|blod|"
    r"(?:not|non|un)[ -]?detect(?:ed|able)?|neg(?:ative)?",
    re.I,
)
_NOT_QUANTIFIED = re.compile(rf"(?:{_LESS})?(?:l?loq|limit of quantification)|bloq|bql|dnq|nq", re.I)
_FLAGS = dict.fromkeys(names.YES, True) | dict.fromkeys(("", *names.NO), False)
_UNITS = re.compile(r"(\w+_)?(units?|einheit|unite|unidad|unita|eenheid|uom|scale)(_of_measure\w*)?")
_OTHER_UNITS = re.compile(r"flow|fluss|frac|norm|control|temp|volume|lod|loq|limit|pmmov")
_LARGEST, _SMALLEST = 1e30, 1e-30
_LARGEST_LOG, _LEAST_NOISE, _LEAST_SAMPLES = 40.0, 0.1, 8
_FAR_BELOW = 30.0  # a site this many times lower than another may be on another scale


class Readings(NamedTuple):
    """Arrays (row,), in the units of a concentration."""

    value: np.ndarray
    """NaN if it is below a limit, or the cell is empty."""
    limit: np.ndarray
    """NaN where the row does not say."""
    below: np.ndarray
    unquantified: np.ndarray
    """Whether it is below the limit of quantification, which is higher than that of detection."""


def read(table: Table, columns: dict[str, str], used: np.ndarray, logged: str | None) -> tuple[Readings, list[Notice]]:
    """The rows' concentrations and limits. ``logged`` is what the user said of their scale."""
    column = columns["concentration"]
    written, bounded, undetected, unquantified, notices = _cells(table, column, used)
    limit = np.full(len(table), np.nan)
    if "detection_limit" in columns:
        limit, *_, more = _cells(table, columns["detection_limit"], used)
        notices += more
    scale = _scales(table, columns, logged, notices)
    zero = (written == 0) & ~bounded & ((scale == "no") | (not np.any(written[used] < 0)))
    for name, base in _BASES.items():
        with np.errstate(over="ignore"):
            written, limit = (np.where(scale == name, base**values, values) for values in (written, limit))
    _check(table, column, written, used, scale)
    if "detection_limit" in columns:
        _check(table, columns["detection_limit"], limit, used, scale)
    limit = np.where(bounded, written, limit)
    limit[limit == 0] = np.nan
    below = bounded | undetected | unquantified | zero | (written < limit)
    if "below_limit" in columns:
        below |= flags(table, columns["below_limit"], used)
    return Readings(np.where(below, np.nan, written), limit, below, unquantified), notices


def about_logs(samples: pd.DataFrame, table: Table, column: str) -> list[Notice]:
    """Logarithms that pass for concentrations are small and far too steady, and would give an Rt of 1."""
    exact = samples[samples["least"] == samples["concentration"]]
    levels = exact.groupby("site")["concentration"].median()
    low = levels.index[levels * _FAR_BELOW < levels.max()]
    steady = any(map(_like_logs, [exact, *(exact[exact["site"] == site] for site in low)]))
    message = (
        f"The values in column {column!r} of {table.name}, or those of one site, are small and vary little, as "
        f"logarithms do. Logarithms would put Rt far too close to 1. If all are, use {_OPTION}; if some are, give "
        "each row's unit in a column units. If none is, use --set data.logged=no."
    )
    return [Notice("looks-logged", message, "unreliable")] if steady else []


def _like_logs(exact: pd.DataFrame) -> bool:
    if len(exact) < _LEAST_SAMPLES or not 1 < exact["concentration"].median() < _LARGEST_LOG:
        return False
    logs = np.log(exact["concentration"]).groupby(exact["site"])
    return logs.diff().abs().median() < _LEAST_NOISE and (logs.quantile(0.9) - logs.quantile(0.1)).max() < np.log(3)


def _cells(
    table: Table, column: str, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, list[Notice]]:
    """Each row's number; whether that is an upper bound; and whether it has a word for either limit instead."""
    codes, distinct = table.distinct(column)
    texts = [text if isinstance(text := plain(cell), str) else "" for cell in distinct]
    bounds = [_BELOW_NUMBER.fullmatch(text) for text in texts]
    undetected, unquantified = (
        np.array([bool(words.fullmatch(text)) for text in texts], bool) for words in (_NOT_DETECTED, _NOT_QUANTIFIED)
    )
    if any(texts):
        cells = np.array([match[1] if match else cell for match, cell in zip(bounds, distinct, strict=True)], object)
        cells[undetected | unquantified] = ""
        table = replace(table, cells=table.cells.assign(**{column: cells[codes]}), inherited=table.shown)
    try:
        numbers, notices = read_numbers(table, column, used=used)
    except InputError as error:
        raise InputError(f"{error} For a sample below the limit of detection, write ND or, say, <500.") from None
    return numbers, np.array(list(map(bool, bounds)), bool)[codes], undetected[codes], unquantified[codes], notices


def named_scale(column: str) -> str:
    """``log`` if the name does not give the base."""
    key = re.sub(r"(log_?(?:10|2))(?=[a-z])", r"\1_", key_of(column))
    patterns = {"log10": "log_?10|lg", "log2": "log_?2", "ln": "ln|log_?e|natural_log", "log": "log(ged|arithm)?"}
    return next((scale for scale, words in patterns.items() if re.search(rf"(^|_)({words})(_|$)", key)), "no")


def unit_column(table: Table, columns: dict[str, str]) -> str | None:
    """The column that gives each row's unit of concentration, if any of those is a logarithm."""
    keys = {column: key_of(column) for column in table.columns[:200] if column not in columns.values()}
    units = [column for column, key in keys.items() if _UNITS.fullmatch(key) and not _OTHER_UNITS.search(key)]
    return next((c for c in units if any(named_scale(text_of(cell)) != "no" for cell in table.distinct(c)[1])), None)


def _scales(table: Table, columns: dict[str, str], logged: str | None, notices: list[Notice]) -> np.ndarray:
    """(row,): ``no``, or a key of ``_BASES``. A row without a unit has that of its site."""
    if logged == "no" or (column := unit_column(table, columns)) is None:
        return np.full(len(table), _scale(table, columns, logged, notices), object)
    codes, labels = table.distinct(column)
    scales = pd.Series(np.array([plain(cell) and named_scale(text_of(cell)) for cell in labels], object)[codes])
    series = [table.distinct(columns[role])[0] for role in ("site", "lab") if role in columns]
    found = scales.where(scales.notna(), scales.groupby(series or np.zeros(len(table))).transform("first")).to_numpy()
    if logged is not None:
        return np.where(found == "no", "no", logged)
    if (unknown := pd.isna(found) | (found == "log")).any():
        raise InputError(
            f"{table.place(int(np.argmax(unknown)))}: column {column!r} speaks of logarithms, but does not give this "
            f"row's base. Write its unit like log10 copies/l or copies/l, or use {_OPTION}."
        )
    message = f"{np.sum(found != 'no'):,} of {len(table):,} rows were read as logarithms, as column {column!r} says."
    notices.append(Notice("logged-values", message, "note"))
    return found


def _scale(table: Table, columns: dict[str, str], logged: str | None, notices: list[Notice]) -> str:
    column, limits = columns["concentration"], columns.get("detection_limit")
    named = named_scale(column)
    if logged is None and named == "log":
        raise InputError(
            f"{table.name}: column {column!r} sounds like logarithms, but their base is not known. Give it with "
            f"{_OPTION}; or, if they are none, use --set data.logged=no."
        )
    if logged != "no" and limits is not None and (named == "no") != (named_scale(limits) == "no"):
        raise InputError(
            f"{table.name}: only one of the columns {column!r} and {limits!r} is named as a logarithm. Write both on "
            "one scale, and name them alike."
        )
    if logged is None and named != "no":
        notices.append(Notice("logged-values", f"Column {column!r} was read as logarithms ({named}).", "note"))
    return logged or named


def _check(table: Table, column: str, values: np.ndarray, used: np.ndarray, scales: np.ndarray) -> None:
    wrong = used & ((values < 0) | (values > _LARGEST) | ((values < _SMALLEST) & (values > 0)))
    if wrong.any():
        at = int(np.argmax(wrong))
        scale = scales[at]
        fix = f"If the column holds logarithms, use {_OPTION}. Otherwise write ND for a sample below the limit, or"
        fix = fix if scale == "no" else "If the column holds no logarithms, use --set data.logged=no. Otherwise"
        raise InputError(
            f"{table.place(at)}: {text_of(table.cells[column].iloc[at])[:40]} in column {column!r} cannot be a "
            f"concentration{'' if scale == 'no' else f' on the scale {scale}'}. {fix} correct the cell."
        )


def flags(table: Table, column: str, used: np.ndarray) -> np.ndarray:
    codes, distinct = table.distinct(column)
    texts = [text_of(plain(cell)) for cell in distinct]
    flags = np.array([_FLAGS.get(key_of(text) if text.isalpha() else text, np.nan) for text in texts], float)[codes]
    if np.any(wrong := used & np.isnan(flags)):
        raise InputError(
            f"{table.place(int(np.argmax(wrong)))}: column {column!r} should say yes or no. Correct the cell, or "
            "ignore the column with --column below_limit=none."
        )
    return flags == 1
