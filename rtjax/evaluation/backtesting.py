"""Refit a model at past dates, and score what it would have forecast."""

import os
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from rtjax.batches.execution import Failure, check_cluster
from rtjax.batches.series import settings_by_series
from rtjax.batches.submitting import horizon_for
from rtjax.batches.workers import check_memory
from rtjax.contracts.arguments import ModelChoice, Scheduler
from rtjax.contracts.components import Progress
from rtjax.core import registry
from rtjax.data.files import names
from rtjax.data.files.cells import key_of
from rtjax.data.files.sources import DataSource
from rtjax.data.observations import Calendar, Observations
from rtjax.errors import InferenceError, InputError, Notice
from rtjax.evaluation import refits, running
from rtjax.evaluation.backtest_results import Backtest
from rtjax.evaluation.checkpoints import Checkpoints
from rtjax.evaluation.origins import parse_origins, snapshots
from rtjax.evaluation.references import as_detectable, outcomes
from rtjax.evaluation.scores import FLAT, KEYS, score
from rtjax.evaluation.team_scores import score_submission
from rtjax.hubs import past_rounds
from rtjax.hubs.hub import Hub
from rtjax.hubs.other_teams import read_submissions
from rtjax.planning.plans import Plan, make_plan, read_options, unwrapped
from rtjax.results.forecasts import Forecast, hub_rows
from rtjax.workflow.progress import progress_bars


def backtest(
    data: DataSource,
    model: ModelChoice = None,
    *,
    origins: object,
    by: str | None = None,
    pool: bool = False,
    as_of: DataSource | None = None,
    others: object = None,
    variable: str | None = None,
    settings_table: DataSource | None = None,
    hub: Hub | None = None,
    workers: int | None = None,
    scheduler: Scheduler = None,
    progress: bool | Progress = True,
    checkpoints: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Backtest:
    """Forecast from each origin with only the data up to it, and score the forecasts against ``data``.

    Args:
        data: A file or a DataFrame with the final data.
        model: As for ``rtjax.fit``.
        origins: The last day of data of each fit: dates, or text such as ``"2024-03-02:2024-05-25:7"``.
        by: The column that names each row's series.
        pool: Fit the series of each origin together, as ``rtjax.batch`` does.
        as_of: A folder of the data as they stood on each date, in files such as ``2024-03-31.csv``; or a file
            or DataFrame of all versions, with a column ``as_of``.
        others: Other teams' forecasts: a file, a team's folder or a hub's, a list of those,
            or a mapping from names to those.
        variable: The role to score. The default is ``active`` if the model forecasts that, and else ``cases``.
        settings_table: A file or DataFrame with a row of settings for each series, as for ``rtjax.batch``.
        hub: A forecast hub, for each of whose rounds a submission is made. It sets the default ``horizon``.
        workers: Run the fits on this many Dask workers on this machine.
        scheduler: Run them on a Dask cluster instead: its address, or a ``Client``.
        progress: As for ``rtjax.fit``.
        checkpoints: A folder in which each finished fit is kept. A backtest that was cut short resumes from it.
        **options: The other arguments of ``rtjax.fit``, such as ``config``, ``horizon`` and ``weekly``.

    Raises:
        InputError: The data or the settings are wrong.
        InferenceError: No fit gave a forecast. If only some fail, ``Backtest.fits`` says which and why.
    """
    check_cluster(workers, scheduler)
    if pool and by is None:
        raise InputError("--pool fits the series of a file together. Name the column that has their names with --by.")
    options |= {"model": model, "horizon": horizon_for(hub, options.get("horizon"), options.get("config"))}
    pieces = refits.pieces_of(data, by, read_options(**options))
    series = refits.BacktestData(by, _plans(list(pieces), by, settings_table, options), pieces, hub, pool)
    plan = next(iter(series.plans.values()))
    check_memory(workers, baselines_only=plan.engine is None)
    calendar = series.read_final()
    days = parse_origins(origins, calendar)
    _check_origins(days, list(series.final.values()), calendar)
    past_rounds.check_rounds(hub, days, calendar)
    files = {} if as_of is None else snapshots(as_of, days, calendar, plan.reading, by)
    name = registry.name_of(unwrapped(plan.model))
    submissions = read_submissions(others)

    results: dict[tuple[str, int], Any] = {}
    rows, scores = {}, {}
    jobs = series.jobs(days, files, calendar, variable)
    kept = Checkpoints(None if checkpoints is None else Path(checkpoints).expanduser(), hub, pool=pool)
    each_fit = running.pooled if pool else running.singly
    with progress_bars(progress) as show, closing(each_fit(jobs, kept, workers=workers, scheduler=scheduler)) as done:
        for key, result in done:
            if not isinstance(result, Failure):
                final = series.final[key[0]]
                rows[key] = [hub_rows(each, calendar, key[0]) for each in result.forecasts]
                scores[key] = [_scores(name, key[0], each, final) for each in result.forecasts]
                scores[key] += [_scores(FLAT, key[0], each, final) for each in result.flat]
                result = result._replace(forecasts=[], flat=[])  # so that memory does not grow with the draws
            results[key] = result
            show("Backtest", len(results), len(days) * len(pieces))
    order = [(each, day) for each in pieces for day in days]
    if not rows:
        failure = results[order[-1]]
        error = InputError if failure.exit_status == InputError.exit_status else InferenceError
        raise error(f"No origin gave a forecast. At {calendar.label(days[-1])}: {failure.reason}")

    fits = pd.DataFrame([_status(*key, results[key], calendar) for key in order])
    table = pd.concat([part for key in order for part in scores.get(key, ())], ignore_index=True)
    targets = table[table["model"] == name]
    notices = [*plan.notices, *_notices(fits, targets)]
    for other, submitted in submissions.items():
        called = f"{other} (file)" if other in (name, FLAT) else other
        part, found = score_submission(called, submitted, targets, any_count=_unnamed_counts(series, plan))
        table, notices = pd.concat([table, part], ignore_index=True), notices + found
    settings = plan.to_plain() | {
        "by": by,
        "pool": pool,
        "variable": variable,
        "origins": [calendar.label(day) for day in days],
    }
    settings["time_step"] = "; ".join(dict.fromkeys(each.step for each in series.final.values()))
    settings["as_of"] = {calendar.label(day): version.name for day, version in files.items()}
    forecasts = pd.concat([part for key in order for part in rows.get(key, ())], ignore_index=True)
    parts = {key: results[key].reason if isinstance(results[key], Failure) else results[key].part for key in order}
    submission, refusals = past_rounds.backtest_submission(hub, parts)
    return Backtest(forecasts, table, fits, (*notices, *refusals), settings, submission, kept.reused)


def _plans(series: list[str], by: str | None, table: object, options: Mapping[str, Any]) -> dict[str, Plan]:
    if table is None:
        plans = dict.fromkeys(series, make_plan(**options))
    else:
        own = settings_by_series(table, by)
        if absent := [name for name in series if name not in own]:
            raise InputError(f"The settings table has no row for {', '.join(absent[:8])}. Add one for each series.")
        shared = options.get("settings") or {}
        plans = {name: make_plan(**{**options, "settings": {**shared, **own[name]}}) for name in series}
    if any(plan.horizon < 1 for plan in plans.values()):
        raise InputError("A backtest scores forecasts, so it needs a --horizon of 1 day or more.")
    return plans


def _unnamed_counts(series: refits.BacktestData, plan: Plan) -> bool:
    """Whether the counts stand under a name such as ``value``, which leaves open what they count."""
    assumed = any(notice.code == "column-assumed" for each in series.final.values() for notice in each.notices)
    return assumed or key_of(plan.reading.columns.get("cases", "")) in names.GENERIC


def _check_origins(days: list[int], final: list[Observations], calendar: Calendar) -> None:
    first, last = min(each.first_day for each in final), max(each.last_day for each in final)
    if outside := [day for day in days if not first <= day <= last]:
        raise InputError(
            f"--origins: {calendar.labels(outside)} is outside the data, which run from {calendar.label(first)} to "
            f"{calendar.label(last)}. An origin is the last day of data that a fit uses."
        )


def _scores(model: str, series: str, forecast: Forecast, final: Observations) -> pd.DataFrame:
    dates, forecast = final.calendar.dates, as_detectable(final, forecast)
    keys = (
        forecast.location(series),
        dates([forecast.origin])[0],
        forecast.target,
        forecast.horizon,
        dates(forecast.last),
    )
    about = pd.DataFrame({"model": model} | dict(zip(KEYS, keys, strict=True)))
    return pd.concat([about, score(outcomes(final, forecast), forecast.quantiles, forecast.draws)], axis=1)


def _status(series: str, origin: int, result: Any, calendar: Calendar) -> dict[str, object]:
    row = {"series": series, "origin": calendar.dates([origin])[0]}
    if isinstance(result, Failure):
        return row | {"status": "failed", "reason": result.reason, "warnings": "", "cpu_seconds": None, "data_hash": ""}
    reasons = [notice.message for notice in result.notices if notice.level == "unreliable"]
    warnings = dict.fromkeys(notice.code for notice in result.notices if notice.level == "warning")
    status = {"status": "unreliable" if reasons else "ok", "reason": " ".join(reasons), "warnings": " ".join(warnings)}
    return row | status | {"cpu_seconds": result.seconds, "data_hash": result.data}


def _notices(fits: pd.DataFrame, targets: pd.DataFrame) -> list[Notice]:
    notices, counts = [], Counter(fits["status"])
    for status, consequence in (
        ("failed", "failed, and the scores leave them out"),
        ("unreliable", "are unreliable. They are scored with the rest, as leaving them out would flatter the model"),
    ):
        if counts[status]:
            reason = fits.loc[fits["status"] == status, "reason"].iloc[0]
            notices.append(
                Notice(f"fits-{status}", f"{counts[status]} of {len(fits)} fits {consequence}. The first: {reason}")
            )
    if unscored := int(targets["observed"].isna().sum()):
        message = f"{unscored} of {len(targets)} forecasts have no score: the data do not cover all their days."
        notices.append(Notice("unscored", message, "note" if unscored < len(targets) else "warning"))
    return notices
