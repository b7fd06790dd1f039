"""A saved filter takes further rows."""

import time
from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from rtjax.contracts.components import Run
from rtjax.core import devices, registry
from rtjax.core.settings import build
from rtjax.data.files.sources import DataSource
from rtjax.data.observations import Observations
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.errors import InputError, Notice
from rtjax.planning.plans import MOST_HORIZON, Plan, whole_number
from rtjax.results.record import Record
from rtjax.workflow.conclusion import conclude, finished

_LOOKBACK = 3  # rows whose interpolation a new one may change, in sird


def update(
    record: Record, plan: Plan, rows: DataSource, *, horizon: int | None = None, **reading: object
) -> tuple[Record, Plan]:
    """The fit that one run over the saved rows and ``rows`` would give, without filtering the saved days again.

    Args:
        record: A fit by the engine ``ekf`` or ``mixture``, fresh or loaded. A fit of ``sird`` by another engine is
            made again from all the rows.
        plan: That fit's settings.
        rows: A file or a DataFrame: only the new rows, or all of them. Where it gives another value for a saved day,
            the new value is used, and the table ``revisions`` lists both.
        horizon: Days to forecast; as before by default.
        **reading: How to read ``rows``, where that differs from the fit's own options. Its ``end`` no longer holds.
    """
    started, cpu = time.perf_counter(), time.process_time()
    plan = _continued(plan, horizon, reading)
    saved = record.observations
    observations, revisions = _merged(saved, read(rows, plan.model.needs, plan.reading, fragment=True), plan)
    with devices.using(plan.device):
        problem, run = plan.bind(observations), Run(plan.seed)
        if hasattr(plan.engine, "resume"):
            posterior = finished(problem, plan.engine.resume(problem, run, record.posterior.state))
        else:
            posterior = finished(problem, plan.engine.run(problem, run))
            posterior = replace(posterior, diagnostics=posterior.diagnostics | {"filtered_days": problem.fitted_steps})

    calendar, added = saved.calendar, observations.last_day - saved.last_day
    if len(revisions):
        message = (
            f"The rows of {calendar.labels(revisions['day'])} differ from the saved ones, in "
            f"{', '.join(revisions['variable'].unique())}. The new values were used: see revisions.csv."
        )
        posterior = replace(posterior, tables=posterior.tables | {"revisions": revisions})
        posterior = posterior.noting(Notice("revised-rows", message))
    elif not added:
        posterior = posterior.noting(Notice("no-new-rows", f"No row is later than {calendar.label(saved.last_day)}."))
    elif (
        hasattr(plan.engine, "resume")
        and posterior.diagnostics["filtered_days"] > added + _LOOKBACK * np.diff(saved.table["day"][-4:]).max()
    ):
        message = "The new rows changed what is chosen or learned from all the data, so every day was filtered again."
        posterior = posterior.noting(Notice("filtered-again", message, "note"))
    timings = {"fit": time.perf_counter() - started, "fit_cpu": time.process_time() - cpu}
    return conclude(plan, observations, posterior, timings), plan


def _continued(plan: Plan, horizon: int | None, reading: Mapping[str, object]) -> Plan:
    if not hasattr(plan.engine, "resume") and "ekf" not in getattr(plan.model, "paper_engines", ()):
        made = registry.name_of(plan.model if plan.engine is None else plan.engine)
        raise InputError(
            f"Only a fit of sird, or by the engine ekf or mixture, takes further rows. This is by {made}: fit it again."
        )
    own = {field.name: getattr(plan.reading, field.name) for field in fields(ReadOptions)}
    options = build(ReadOptions, own | {"end": None} | {k: v for k, v in reading.items() if v is not None})
    horizon = plan.horizon if horizon is None else whole_number("horizon", horizon, 0, MOST_HORIZON)
    return replace(plan, reading=options, horizon=horizon, notices=())


def _merged(saved: Observations, new: Observations, plan: Plan) -> tuple[Observations, pd.DataFrame]:
    """The saved rows with the new ones laid over them; and the values of saved days that this changed or filled."""
    if saved.groups:
        raise InputError("A fit with groups cannot take further rows. Fit all the rows again.")
    if new.calendar.dated == saved.calendar.dated and new.calendar != saved.calendar:
        raise InputError(f"The times of {new.source} are not on the saved fit's steps. Give all rows, old and new.")
    if new.calendar != saved.calendar:
        kinds = ("dates", "day numbers") if saved.calendar.dated else ("day numbers", "dates")
        raise InputError(f"The saved fit has {kinds[0]}, but {new.source} has {kinds[1]}. Write them the same way.")
    needed = [role for role in saved.roles if role != "cases" or "active" not in saved.roles]
    if absent := [role for role in needed if role not in new.roles]:
        raise InputError(f"{new.source} has no {' and no '.join(absent)}, which the saved fit has. Add that column.")
    before, rows = saved.table.set_index("day"), new.table.set_index("day")
    rows, base = rows[[column for column in before if column in rows]].copy(), before.copy()
    for role in set(plan.model.needs.levels) & set(rows) - {"active"}:
        if plan.reading.is_cumulative(role) is False:
            _continue_total(base, rows, role)
    table = rows.combine_first(base)[before.columns]
    spans = [column for column in table if column.endswith("_span")]
    table[spans] = table[spans].fillna(1)
    table = table.astype(before.dtypes.to_dict())

    past = table.loc[: saved.last_day, list(saved.roles)]
    old, now = before.reindex(past.index)[past.columns].to_numpy(float), past.to_numpy(float)
    row, column = np.nonzero(~np.isclose(old, now, rtol=1e-12, atol=0, equal_nan=True))
    changes = {
        "day": past.index[row],
        "variable": past.columns[column],
        "saved": old[row, column],
        "new": now[row, column],
    }
    source = saved.source if saved.source.endswith(new.source) else f"the saved rows and {new.source}"
    notices = tuple(dict.fromkeys((*saved.notices, *new.notices)))
    covariates = saved.covariates
    if covariates is not None and new.covariates is not None:
        covariates = new.covariates.set_index("day").combine_first(covariates.set_index("day")).reset_index()
    merged = replace(saved, table=table.reset_index(), source=source, notices=notices, covariates=covariates)
    return merged, pd.DataFrame(changes)


def _continue_total(saved: pd.DataFrame, rows: pd.DataFrame, role: str) -> None:
    """New counts were added up from the first of ``rows``. Start that total at the saved one, and carry changes on."""
    known, given = saved[role].dropna(), rows[role].dropna()

    def total_on(day: int) -> float:
        return known.loc[:day].iloc[-1] if known.index[0] <= day else 0.0

    rows[role] += total_on(given.index[0] - 1) if given.index[0] > known.index[0] else 0.0
    last = given.index[-1]
    saved.loc[saved.index > last, role] += rows[role].loc[last] - total_on(last)
