"""The result of a fit, as users hold it."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.data.files.sources import DataSource
from rtjax.data.observations import Observations
from rtjax.errors import InputError, Notice
from rtjax.planning.plans import Plan
from rtjax.results import folders, storage, summary
from rtjax.results.record import Record

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from rtjax.hubs.hub import Hub
    from rtjax.hubs.submission import Submission


class Fit:
    """Estimates, draws and what is known of their quality. Made by ``rtjax.fit`` and ``rtjax.load``."""

    def __init__(self, record: Record, plan: Plan | None = None) -> None:
        self._record, self._plan = record, plan

    def estimates(self) -> pd.DataFrame:
        """The mean, sd and quantiles of each variable on each date, as in ``estimates.csv``."""
        return self._record.estimates.copy()

    def parameters(self) -> pd.DataFrame:
        """The same statistics of each static parameter."""
        return self._record.parameters.copy()

    def latest(self) -> pd.DataFrame:
        """For each group: Rt on the last day that the data inform well, P(Rt > 1), and doubling or halving time."""
        return self._record.latest.copy()

    def forecasts(
        self, variable: str | None = None, *, weekly: bool | None = None, location: str | None = None
    ) -> pd.DataFrame:
        """Quantiles of the forecast of one observed role, in the hubverse format.

        Args:
            variable: The role, such as ``"deaths"``. The default is the fit's main one.
            weekly: Whether to give totals of weeks, Sunday to Saturday. By default it is as the fit was made.
            location: The text for that column. The default is the value that ``where`` chose, if it chose one, and else
                ``all``.
        """
        from rtjax.results.forecasts import forecast_table

        return forecast_table(
            self.posterior,
            self.observations,
            weekly=self._record.settings["weekly"] if weekly is None else weekly,
            levels=self._record.levels,
            location=self._location if location is None else location,
            variable=variable,
        )

    def forecast(
        self,
        horizon: int | None = None,
        *,
        forecaster: str | None = None,
        changes: Mapping[Any, float | str] | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> "Fit":
        """A new fit of ``renewal`` with another forecast, made without refitting.

        All forecasts from one fit share their random numbers, so their draws can be subtracted. What is not given
        stays as before, and ``{}`` undoes earlier changes.

        Args:
            horizon: Days to forecast.
            forecaster: ``"auto"``, ``"trend"``, ``"hold"``, ``"process"``, ``"combined"`` or ``"learned"``.
            changes: By date, the factor on transmission from then until the next date: ``{"2025-03-03": 0.7}``.
            covariates: By name, a value for the whole forecast, or values by the date from which they hold.
        """
        from rtjax.workflow.questions import forecast

        return Fit(*forecast(self._record, self._plan, horizon, forecaster, changes, covariates))

    def outcomes(
        self, variable: str | None = None, *, above: float | Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """Each observed variable's total over the forecast, and the size and date of its peak.

        Args:
            variable: Only this one. It may also be ``"infections"`` or ``"rt"``.
            above: A level for the main variable, or levels by variable. It adds the chances of passing them.
        """
        from rtjax.results.outcomes import outcomes_table

        return outcomes_table(self._record, variable, above)

    def probability_over(self, date: object = None) -> float:
        """The chance that no further local case is ever reported, if no more are imported.

        Args:
            date: Suppose that no case is seen up to this later date. The default is the last day of data.
        """
        from rtjax.workflow.questions import probability_over

        return probability_over(self._record, self._plan, date)

    def date_over(self, probability: float = 0.95) -> pd.Timestamp | int | None:
        """The date on which ``probability_over`` would reach a level, if no case is seen until then.

        It is ``None`` if that would take over a year, or if further cases before then are all but certain.

        Args:
            probability: That level.
        """
        from rtjax.workflow.questions import date_over

        return date_over(self._record, self._plan, probability)

    def reweigh(self, priors: Mapping[str, object]) -> "Fit":
        """A new fit under other priors, with its evidence, made by importance weights and without refitting.

        Args:
            priors: By parameter, as for ``rtjax.fit``.

        Raises:
            InferenceError: The priors are too far from the fit's own for the weights to be trusted.
        """
        from rtjax.workflow.reweighing import reweigh

        return Fit(*reweigh(self._record, self._plan, priors))

    @property
    def forecaster(self) -> str | None:
        """The name of what made the forecast. A fit that was saved by an earlier release has none."""
        return self.posterior.forecast.get("forecaster")

    def submission(self, hub: "Hub") -> "Submission":
        """The forecast as a file that a hub accepts, checked against the hub's rules.

        Args:
            hub: The hub's `tasks.json`, with your model's name and choices.

        Raises:
            InputError: The hub would refuse the file. The message says what it lacks, such as a longer horizon.
        """
        from rtjax.hubs.submission import fit_submission

        return fit_submission(hub, self._record, self._location)

    @property
    def _location(self) -> str:
        chosen = list(self._record.settings["data"].get("where", {}).values())
        return chosen[0] if len(chosen) == 1 and isinstance(chosen[0], str) else "all"

    @cached_property
    def draws(self) -> "xr.DataTree":
        """All draws as an xarray tree, with date coordinates. For ArviZ's functions, use ``to_arviz``."""
        from rtjax.results.draws import data_tree

        return data_tree(self._record)

    def to_arviz(self, prior: "Fit | None" = None) -> Any:
        """The fit as the installed ArviZ takes it, for its summaries, plots, predictive checks and ``loo``.

        The groups are ``posterior``, ``observed_data``, ``posterior_predictive`` and ``log_likelihood`` (those three
        with the same rows), ``predictions`` (the forecast), ``log_prior`` and ``sample_stats``, where the fit has them.

        Args:
            prior: The same data and model with ``engine="prior"``. It adds ``prior`` and ``prior_predictive``.
        """
        from rtjax.results.arviz_data import to_arviz
        from rtjax.workflow.reweighing import log_priors, problem_of

        if not isinstance(prior, Fit | None):
            raise InputError('Give as prior a fit that was made with engine="prior".')
        try:
            logs = log_priors(problem_of(self._record, self._plan).dynamics, self.posterior)
        except InputError:  # the model is not at hand, or the draws are not of its posterior
            logs = {}
        return to_arviz(self._record, None if prior is None else prior._record, logs)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's and the engine's further results, each saved as ``<name>.csv``."""
        return {name: table.copy() for name, table in self._record.tables.items()}

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What was done with the data, and what calls for care."""
        return self.posterior.notices

    @property
    def reliable(self) -> bool:
        """False if a notice says that the numbers must not be used as they stand."""
        return self._record.reliable

    @property
    def diagnostics(self) -> dict[str, object]:
        """The engine's checks of its own answer."""
        return self.posterior.diagnostics

    @property
    def evidence(self) -> Evidence | str:
        """The log evidence with its standard error, or the reason why there is none."""
        return self.posterior.evidence

    @property
    def model_name(self) -> str:
        """The model's name as typed after ``--model``, or the class name of your own."""
        return self._record.model_name

    @property
    def observations(self) -> Observations:
        """The data as they were read."""
        return self._record.observations

    @property
    def posterior(self) -> Posterior:
        """The draws as plain arrays, as the engine gave them."""
        return self._record.posterior

    @property
    def plan(self) -> Plan:
        """The model, the engine, the read options, the horizon and the seed."""
        if self._plan is None:
            self._plan = Plan.from_plain(self._record.settings)
        return self._plan

    def plot(self, variables: str | list[str] | None = None, *, truth: pd.DataFrame | None = None) -> "Figure":
        """The summary figure, or a panel for each of ``variables``.

        Args:
            variables: Names from the column ``variable`` of ``estimates()``, the name of a matrix, or
                ``"correlation"``.
            truth: True values to draw as dashed lines: a column ``date`` and columns ``true_<variable>``, as
                ``rtjax.simulate`` makes them.
        """
        from matplotlib import pyplot

        from rtjax.results.figures import summary_figure
        from rtjax.results.panels import shown_once

        chosen = [variables] if isinstance(variables, str) else variables
        return shown_once(summary_figure(self._record, chosen, truth, new_figure=pyplot.figure))

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        report: bool = True,
        forecasts: bool = False,
        truth: pd.DataFrame | None = None,
    ) -> Path:
        """Write the output folder. An earlier fit there is replaced; any other file is left alone.

        Args:
            folder: It is made if it does not exist.
            report: Whether to draw ``summary.png`` and write ``report.html``.
            forecasts: Whether to add ``forecasts.csv``.
            truth: True values for the figure, as for ``plot``.
        """
        table = self.forecasts() if forecasts else None
        return folders.publish(folder, *storage.render(self._record, report=report, forecasts=table, truth=truth))

    def update(self, rows: DataSource, **options: Any) -> "Fit":
        """A new fit that has taken further rows without refitting. The filters ``ekf`` and ``mixture`` can do this.

        Args:
            rows: A file or a DataFrame with only the new rows, or with all rows as they now stand.
            **options: ``horizon``, and any read option that differs from those of this fit.
        """
        from rtjax.workflow.updating import update

        return Fit(*update(self._record, self.plan, rows, **options))

    def __repr__(self) -> str:
        return summary.as_text(self._record)

    def _repr_html_(self) -> str:
        from rtjax.results.report import notebook_html

        return notebook_html(self._record)


def record_of(fit: Fit) -> Record:
    """The data behind a fit, for the parts of rtjax that store it in their own way."""
    return fit._record


def load(folder: str | os.PathLike[str]) -> Fit:
    """The fit that was saved in ``folder``. Nothing in it is unpickled or run.

    Args:
        folder: As written by ``Fit.save`` or ``rtjax fit``, or that of one fit within a batch.
    """
    return Fit(storage.load(folder))
