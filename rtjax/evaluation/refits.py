"""The fits of a backtest. A job holds only what was known at its origin, so nothing later can reach the model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rtjax.batches.naming import series_seed
from rtjax.batches.series import observations_of, split
from rtjax.data.files.sources import DataSource, read_table
from rtjax.data.files.tables import Table
from rtjax.data.observations import Calendar, Observations
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.data.series.late_reports import with_versions
from rtjax.errors import InputError, Notice
from rtjax.evaluation.archive import Archive
from rtjax.evaluation.origins import Version
from rtjax.evaluation.references import flat_forecast
from rtjax.hubs.hub import Hub
from rtjax.hubs.past_rounds import part_or_reason
from rtjax.hubs.rows import SeriesRows
from rtjax.planning.plans import Plan
from rtjax.results.forecasts import ALL, Forecast, forecasts
from rtjax.workflow.many import Task
from rtjax.workflow.result import Fit, record_of

_MOST_STALE = 31


class RefitJob(NamedTuple):
    series: str
    origin: int
    plan: Plan
    piece: Observations | str
    """Text says why the data could not be read."""
    variable: str | None
    hub: Hub | None = None
    alone: bool = False
    """Whether the backtest has no other series."""


class Refit(NamedTuple):
    forecasts: list[Forecast]
    flat: list[Forecast]
    notices: tuple[Notice, ...]
    data: str
    """The hash of the data that were fitted."""
    seconds: float
    part: SeriesRows | str = ""
    """The rows for a hub, or why there are none."""


def task_of(job: RefitJob) -> Task:
    if isinstance(job.piece, str):
        raise InputError(job.piece)
    return Task(plan_of(job, job.piece), job.piece)


def plan_of(job: RefitJob, known: Observations) -> Plan:
    horizon = job.plan.horizon + job.origin - known.last_day  # the data may stop short of the origin
    return replace(job.plan, horizon=horizon, seed=series_seed(job.plan.seed, f"{job.series}:{job.origin}"))


def scored_as(like: RefitJob, series: str, fit: Fit) -> Refit:
    return scored(like._replace(series=series), fit)


def scored(job: RefitJob, fit: Fit) -> Refit:
    plan, known = job.plan, fit.observations
    levels = plan.model.needs.levels_in(fit.observations)
    made = forecasts(fit.posterior, known, weekly=plan.weekly, levels=levels, variable=job.variable, origin=job.origin)
    flat = [found for each in made if (found := flat_forecast(known, each)) is not None]
    part = part_or_reason(job.hub, record_of(fit), job.series, job.origin, alone=job.alone)
    return Refit(made, flat, tuple(fit.notices), known.digest(), record_of(fit).timings["fit_cpu"], part)


@dataclass
class BacktestData:
    """The series of a backtest, as they ended up and as they stood."""

    by: str | None
    plans: dict[str, Plan]
    pieces: dict[str, Table]
    hub: Hub | None = None
    pooled: bool = False
    final: dict[str, Observations] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)

    def read_final(self) -> Calendar:
        for series, piece in self.pieces.items():
            try:
                self.final[series] = self._read(series, piece, self.plans[series])
            except InputError as error:
                self.unreadable[series] = str(error)
        if not self.final:
            raise InputError(next(iter(self.unreadable.values())))
        return next(iter(self.final.values())).calendar

    def jobs(
        self, origins: list[int], files: dict[int, Version], calendar: Calendar, variable: str | None
    ) -> Iterator[RefitJob]:
        reading = (first := next(iter(self.plans.values()))).reading
        archive = Archive(self.by, first.model.needs, reading)
        for origin in origins:
            end = calendar.text(origin)
            pieces, problem, earlier = self.pieces, "", {}
            if origin in files:
                try:
                    pieces, earlier = pieces_of(files[origin].source, self.by, reading), archive.up_to(files[origin])
                except InputError as error:
                    pieces, problem = {}, str(error)
            for series, plan in self.plans.items():
                known: Observations | str
                try:
                    if series in self.unreadable or series not in pieces:
                        raise InputError(
                            self.unreadable.get(series) or problem or f"{files[origin].name} lacks {series}."
                        )
                    known = self._read(series, pieces[series], replace(plan, reading=replace(plan.reading, end=end)))
                    if origin - known.last_day > _MOST_STALE:
                        raise InputError(f"{known.source} ends on {calendar.label(known.last_day)}, long before {end}.")
                    if (cells := earlier.get(None if self.by is None else series)) is not None:
                        known = with_versions(known, cells)
                except InputError as error:
                    known = str(error)
                yield RefitJob(series, origin, plan, known, variable, self.hub, self.by is None)

    def _read(self, series: str, piece: Table, plan: Plan) -> Observations:
        if self.by is None:
            return read(piece, plan.model.needs, plan.reading)
        return observations_of(series, piece, plan, wide=False, pooled=self.pooled)


def pieces_of(source: DataSource, by: str | None, reading: ReadOptions) -> dict[str, Table]:
    """By series. A lone series is called after the ``--where`` that selects it, as a hub's location would be."""
    if by is not None:
        return split(source, by, reading)
    values = [value for value in reading.where.values() if isinstance(value, str) and value]
    return {values[0] if len(values) == 1 else ALL: read_table(source, reading)}
