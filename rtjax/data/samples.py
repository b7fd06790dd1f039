"""From a table of wastewater samples, with or without counts beside them, to ``Observations``."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.data import count_files, measurements
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import (
    checks,
    concentrations,
    hidden_sites,
    late_dates,
    revisions,
    roles,
    sample_columns,
    timeline,
)
from rtjax.data.meaning.columns import read_numbers
from rtjax.data.meaning.date_parts import with_date_from_parts
from rtjax.data.observations import Calendar, Needs, Observations, natural_order
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import SAMPLE_ROLES, TABLE
from rtjax.errors import InputError, Notice

_MOST_SITES = 60
_REPLICATES = re.compile(r"rep(_|$|lica)|aliquot|well|run|(^|_)id$|note|comment|flag|date|time")
_WILDEST_FLOW = 30.0  # times a site's median: beyond any storm, so a slip of units


def observations(table: Table, needs: Needs, options: ReadOptions) -> Observations:
    required, optional = (tuple(r for r in part if r not in SAMPLE_ROLES) for part in (needs.required, needs.optional))
    counted = replace(needs, required=required, optional=optional, levels=(), measured=(), covariates=())
    if not counted.required and (options.sum or options.cumulative):
        raise InputError("Concentrations are never added up. Leave out --sum and --cumulative.")
    others = (*SAMPLE_ROLES, *needs.measured, *needs.covariates)
    of_counts = replace(options, columns={role: name for role, name in options.columns.items() if role not in others})
    table = with_date_from_parts(table.long_form(), options)
    covariates = {name: table.column(options.columns.get(name, name)) for name in needs.covariates}
    measured = {name: table.column(options.columns.get(name, name)) for name in needs.measured}
    named = {*covariates.values(), *measured.values()}
    taken = {*named, *(table.column(name) for name in of_counts.columns.values() if name != "none")}
    own = sample_columns.assign(table, options, taken)
    hidden = {*own.values(), *named} - {table.column(name) for name in options.where}
    rest = replace(table, cells=table.cells.drop(columns=list(hidden)), inherited=table.shown)
    columns, notices = roles.assign(rest, counted, of_counts)

    sampled, _, found = revisions.one_version(_sampled(table, own), columns | own, options)
    sample_columns.require_one_target(sampled, own)
    times = timeline.times_of(sampled, columns["date"], options, instants=True)
    notices += [*table.notices, *found, *times.notices]
    samples = _samples(sampled, columns | own, times, options, notices)
    daily = samples.groupby("day").agg(row=("row", "min"), concentration=("concentration", "mean"))
    parts = [daily.assign(concentration_span=1)]
    by_day = _by_name(table, columns["date"], covariates, options)
    if (own_signals := _by_name(table, columns["date"], measured, options)) is not None:
        first, last = options.period(times.calendar)
        parts.append(own_signals[own_signals["day"].between(first, last)].set_index("day"))
    if not counted.required:
        joined = count_files.joined(parts, ["day"])
        return Observations(joined, times.calendar, table.name, tuple(notices), by_day, samples=samples)

    counts = count_files.observations(rest.take(_counted_once(table, columns | own, options)), counted, of_counts)
    keys = ["day", *(["report_day"] if "report_day" in counts.table else [])]
    if len(keys) > 1:
        parts = [part.assign(report_day=part.index).set_index("report_day", append=True) for part in parts]
    joined = count_files.joined([counts.table.set_index(keys), *parts], keys)
    every = tuple(dict.fromkeys((*counts.notices, *notices)))
    return replace(counts, table=joined, notices=every, covariates=by_day, samples=samples)


def _by_name(table: Table, date: str, columns: dict[str, str], options: ReadOptions) -> pd.DataFrame | None:
    """Covariates, or a user's own signals. A value that is repeated beside each of a day's samples is taken once."""
    if not (names := tuple(columns)):
        return None
    columns = {"date": date} | columns
    rows = np.any([timeline.is_filled(table, columns[name]) for name in names], axis=0)
    rows = table.take(rows & ~_repeated(table, list(columns.values())))
    return measurements.observations(rows, Needs((), covariates=names), replace(options, columns=columns)).covariates


def _repeated(table: Table, columns: list[str]) -> np.ndarray:
    return pd.DataFrame({column: table.distinct(column)[0] for column in columns}).duplicated().to_numpy()


def _sampled(table: Table, own: dict[str, str]) -> Table:
    """A row that only says yes to being below the limit is a sample too."""
    rows = timeline.is_filled(table, own["concentration"])
    if "below_limit" in own:
        rows |= concentrations.flags(table, own["below_limit"], rows)
    if not rows.any():
        raise InputError(f"{table.name}: column {own['concentration']!r} is empty. Give samples, or no shedding.")
    return table.take(rows)


def _counted_once(table: Table, columns: dict[str, str], options: ReadOptions) -> np.ndarray:
    """The rows with a count. One that is repeated beside each of a day's samples is taken once."""
    values = [columns[role] for role in TABLE if role in columns]
    labels = [columns[role] for role in ("date", "report_date", *(["site"] if options.sum else [])) if role in columns]
    filled = np.any([timeline.is_filled(table, column) for column in values], axis=0)
    beside = timeline.is_filled(table, columns["concentration"]) if options.sum else True  # strata may well be equal
    return filled & ~(_repeated(table, labels + values) & beside)


def _samples(
    table: Table, columns: dict[str, str], times: timeline.Times, options: ReadOptions, notices: list[Notice]
) -> pd.DataFrame:
    """The table that ``Observations.samples`` describes."""
    (first, last), calendar = options.period(times.calendar), times.calendar
    used = (times.day >= first) & (times.day <= last)
    checks.require_period(f"The wastewater in {table.name}", times.day, used, calendar)
    checks.require_plausible_span(table.take(used), times.day[used], calendar)
    readings, found = concentrations.read(table, columns, used, options.logged)
    notices += found
    rows = pd.DataFrame({"day": times.day, "site": _sites(table, columns), "row": table.cells.index.to_numpy()})
    rows = rows.assign(**readings._asdict(), flow=_flows(table, columns, rows["site"], used, notices))[used]
    notices += _about_replicates(table.take(used), rows, columns)
    if "none" not in (options.columns.get("site"), options.columns.get("lab")):
        role = "lab" if "site" in columns else "site"
        notices += hidden_sites.about(table.take(used), rows, set(columns.values()), role)
    if options.end is None:
        tail = late_dates.among(np.unique(rows["day"]))
        notices += late_dates.check(table.take(used), columns["date"], times.day[used], calendar, tail, refuse=False)
    rows = _with_limits(rows.sort_values("day", kind="stable"), table.name, notices)

    # The mean of replicates lies between what it would be with nothing, and with the limit, in those below the limit.
    rows = rows.assign(least=rows["value"].fillna(0.0), concentration=rows["value"].fillna(rows["limit"]))
    means = {name: (name, "mean") for name in ("concentration", "least", "limit", "flow")}
    samples = rows.groupby(["day", "site"], as_index=False).agg(row=("row", "min"), **means, replicates=("row", "size"))
    rank = {site: place for place, site in enumerate(sorted(set(samples["site"]), key=natural_order))}
    samples = samples.iloc[np.lexsort([samples["site"].map(rank), samples["day"]])].reset_index(drop=True)
    if len(rank) > _MOST_SITES:
        raise InputError(
            f"{table.name} has {len(rank)} sites, and the limit for one Rt is {_MOST_SITES}. Select some with --where "
            "COLUMN=VALUE, or fit each region by itself with rtjax batch."
        )
    if options.logged is None and concentrations.named_scale(columns["concentration"]) == "no":
        notices += concentrations.about_logs(samples, table, columns["concentration"])
    notices += _about_flows(samples, columns, calendar)
    return samples.astype({"site": object})


def _sites(table: Table, columns: dict[str, str]) -> np.ndarray:
    """Each pair of a site and a laboratory is a series. If there is only one, its label is empty."""
    parts = {}
    for role in (role for role in ("site", "lab") if role in columns):
        if len(set(labels := table.text(columns[role]))) > 1:
            if not all(labels):
                where = table.place(int(np.argmax(labels == "")))
                raise InputError(f"{where}: column {columns[role]!r} is empty. Give every sample its {role}.")
            parts[role] = labels
    if len(parts) == 2 and len(set(zip(*parts.values(), strict=True))) > len(set(parts["site"])):
        return parts["site"] + ", lab " + parts["lab"]
    return next(iter(parts.values()), np.full(len(table), "", object))


def _flows(
    table: Table, columns: dict[str, str], sites: pd.Series, used: np.ndarray, notices: list[Notice]
) -> np.ndarray:
    if "flow" not in columns:
        return np.full(len(table), np.nan)
    flow, found = read_numbers(table, columns["flow"], used=used)
    notices += found
    usual = pd.Series(np.where(used, flow, np.nan)).groupby(sites).transform("median").to_numpy()
    if np.any(wrong := used & ((flow <= 0) | (flow > _WILDEST_FLOW * usual) | (flow < usual / _WILDEST_FLOW))):
        at = int(np.argmax(wrong))
        raise InputError(
            f"{table.place(at)}: a flow of {flow[at]:g} is not possible where the usual one is {usual[at]:g}. Correct "
            "the cell or its unit, or leave it empty. To ignore all flows, use --column flow=none."
        )
    return flow


def _with_limits(rows: pd.DataFrame, name: str, notices: list[Notice]) -> pd.DataFrame:
    """A row without a limit takes its site's nearest one, or else the least that was measured there."""
    smallest = rows.groupby("site")["value"].transform("min")
    if smallest.isna().all():
        raise InputError(f"{name}: no sample is above the limit of detection, so they say nothing of Rt.")
    if blank := list(rows.loc[smallest.isna(), "site"].unique()):
        message = f"Nothing was detected at {roles.listed(blank)}, so those samples show no trend, and were left out."
        notices.append(Notice("site-left-out", message))
    stated = rows.groupby("site")["limit"].ffill().fillna(rows.groupby("site")["limit"].bfill())
    stated = stated.mask(rows["unquantified"])
    if (assumed := rows["below"] & stated.isna() & smallest.notna()).any():
        message = (
            f"{assumed.sum()} readings are below a limit that {name} does not give. It was taken as the smallest "
            f"concentration at their site, such as {smallest[assumed].iloc[0]:.4g}. Give it in a column "
            "detection_limit, or in the cell, like <500."
        )
        notices.append(Notice("limit-assumed", message, "note"))
    limit = stated.fillna(smallest.where(assumed.groupby(rows["site"]).transform("any"), 0.0))
    return rows.assign(limit=np.fmin(limit, rows["value"]))[smallest.notna()]


def _about_replicates(table: Table, rows: pd.DataFrame, columns: dict[str, str]) -> list[Notice]:
    sample = rows.groupby(["day", "site"]).ngroup().to_numpy()
    if (most := np.bincount(sample).max()) == 1:
        return []
    message = f"Up to {most} rows of one date and site were averaged, as replicates of a sample."
    for column in table.columns[:60]:
        if column not in columns.values() and not _REPLICATES.search(key_of(column)) and table.kind(column) == "text":
            labels = pd.Series(table.text(column))
            if labels.nunique() <= len(labels) / 3 and (labels.groupby(sample).nunique() > 1).mean() > 0.25:
                fix = "If it tells series apart, use --column site=NAME or --where COLUMN=VALUE."
                return [Notice("replicates", f"{message} But they differ in column {column!r}. {fix}")]
    return [Notice("replicates", message, "note")]


def _about_flows(samples: pd.DataFrame, columns: dict[str, str], calendar: Calendar) -> list[Notice]:
    if "flow" not in columns or not len(days := samples.loc[samples["flow"].isna(), "day"]):
        return []
    message = f"The samples of {calendar.labels(days)} have no flow, so their site's usual one was assumed."
    return [Notice("flow-missing", message, "note")]
