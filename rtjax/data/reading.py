"""From a user's file to ``Observations``."""

from dataclasses import replace

import pandas as pd

from rtjax.data import count_files, line_lists, measurements, samples, wording
from rtjax.data.files.sources import DataSource, in_memory, read_table
from rtjax.data.files.tables import Table
from rtjax.data.meaning import checks
from rtjax.data.meaning.case_columns import resembles_line_list
from rtjax.data.observations import Needs, Observations
from rtjax.data.options import DEFAULTS, ReadOptions
from rtjax.data.role_table import RANGE_ROLES
from rtjax.errors import InputError, Notice


def read(source: DataSource, needs: Needs, options: ReadOptions = DEFAULTS, *, fragment: bool = False) -> Observations:
    """The roles that a model ``needs``, from whatever ``read_table`` takes, or from earlier ``Observations``.

    A ``fragment``, such as tomorrow's rows, may be short or all zero.
    """
    with wording.python_errors(python := in_memory(source)):
        options.check_columns(needs)
        if isinstance(source, Observations):
            observations = _narrowed(source, needs, options)
        else:
            wider = replace(needs, optional=(*needs.optional, *needs.aside))
            observations = _observations(read_table(source, options), wider, options).setting_aside(needs.aside)
        if "report_day" in observations.table and "report_date" not in (*needs.required, *needs.optional):
            observations = _summed_over_reports(observations)
        # A model of other things, or in other steps, may learn from few rows and from zeros.
        by_day = observations.calendar.counts_days and not (needs.own and needs.measured)
        if not fragment and (by_day or not len(observations.table)):
            checks.require_enough(observations, narrowed=options.start is not None or options.end is not None)
    notices = [notice for notice in observations.notices if notice.code != "suppressed-counts"]
    notices += _about_ranges(observations, needs)
    return replace(observations, notices=wording.reworded(notices) if python else tuple(notices))


def _observations(table: Table, needs: Needs, options: ReadOptions) -> Observations:
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. It needs a row for each date.")
    table = table.select(options.where)
    if "concentration" in needs.required:
        if options.line_list:
            raise InputError(
                "A line list holds no wastewater. Count its cases by date, and put them beside the samples."
            )
        return samples.observations(table, needs, options)
    if options.line_list and (needs.measured or needs.covariates or needs.time_unit not in (None, "day")):
        raise InputError("A line list gives counts by day, for sites such as cases. For this model, count them first.")
    if options.line_list:
        return line_lists.observations(table, needs, options)
    try:
        by_name = needs.own or needs.measured or needs.covariates
        return (measurements if by_name else count_files).observations(table, needs, options)
    except InputError:
        if needs.measured or not resembles_line_list(table, options):
            raise
        raise InputError(
            f"{table.name} looks like a line list, with a row for each case and no counts. Use --line-list to count "
            "its rows by date. If a column does hold counts, name it with --column cases=NAME."
        ) from None


def _about_ranges(observations: Observations, needs: Needs) -> list[Notice]:
    notices = []
    for role in observations.roles:
        if len((ranges := observations.ranges(role)).day):
            message = (
                f"The {role} of {observations.calendar.labels(ranges.day)} are suppressed, and known only to lie in a "
                f"range such as {ranges.least[0]:.0f} to {ranges.most[0]:.0f}. "
            )
            if needs.ranges and role in RANGE_ROLES:
                notices.append(Notice("suppressed-counts", f"{message}The model uses just that.", "note"))
            else:
                message += "This model took the middle of each range as the count, so its intervals are too narrow."
                notices.append(Notice("suppressed-counts", message))
    return notices


def _narrowed(observations: Observations, needs: Needs, options: ReadOptions) -> Observations:
    """Observations are past their columns and totals, so only the period applies to them."""
    table = observations.table
    present = {"date", *table.columns, *(["report_date"] if "report_day" in table else [])}
    absent = [role for role in (*needs.required, *needs.measured) if role not in present]
    if needs.any_of and not present & set(needs.any_of):
        absent.append(" or ".join(needs.any_of))
    if absent:
        raise InputError(f"{observations.source} has no {' and no '.join(absent)}, which this model needs.")
    first, last = options.period(observations.calendar)
    observations = observations.since(first)
    return observations if options.end is None else observations.until(int(last))


def _summed_over_reports(observations: Observations) -> Observations:
    table = observations.table
    keys = [table[key] for key in ("day", "group") if key in table]
    groups = table.groupby(keys, sort=False)
    columns = {"row": groups["row"].min()}
    for role in observations.roles:
        columns |= {role: groups[role].sum(min_count=1), f"{role}_span": groups[f"{role}_span"].max()}
        for end in (end for end in (f"{role}_least", f"{role}_most") if end in table):
            ranged = groups[end].count() > 0
            columns[end] = table[end].fillna(table[role]).groupby(keys, sort=False).sum().where(ranged)
    message = (
        "This model does not use report dates, so each date's reports were added up. The latest dates are still "
        "incomplete, and Rt will seem to fall there. The model renewal corrects for that."
    )
    notices = (*observations.notices, Notice("triangle-summed", message))
    return replace(observations, table=pd.DataFrame(columns).reset_index(), notices=notices)
