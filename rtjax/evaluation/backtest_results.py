"""What ``rtjax.backtest`` returns."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import rtjax
from rtjax.errors import InputError, Notice, suggest
from rtjax.evaluation.scores import KEYS, summarise
from rtjax.hubs.submission import FOLDER, Submission
from rtjax.results.folders import publish
from rtjax.results.terminal import printable
from rtjax.results.text import csv_bytes, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("forecasts.csv", "scores.csv", "summary.csv", "fits.csv", "scores.png", "forecasts.png")

_SHOWN = ["model", "n", "wis", "wis_log", "coverage_50", "coverage_90", "bias", "mape", "skill_log"]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts from past dates, and their scores."""

    forecasts: pd.DataFrame
    """In the hubverse format."""
    scores: pd.DataFrame
    """A row for each model and target."""
    fits: pd.DataFrame
    """A row for each series and origin, with its ``status``: ok, unreliable or failed."""
    notices: tuple[Notice, ...]
    settings: dict[str, Any]
    submission: Submission | None = None
    """The files for the hub, if the backtest was given one. ``save`` puts them in the folder ``hub``."""
    reused: int = 0
    """How many fits an earlier run had finished, and left in ``checkpoints``."""

    def summary(self, by: str | Sequence[str] = "horizon") -> pd.DataFrame:
        """The mean scores of each model.

        Args:
            by: Columns of ``scores`` to group by, such as ``"location"``. ``()`` gives one row for each model.
        """
        columns = [by] if isinstance(by, str) else list(by)
        for column in columns:
            if column not in KEYS:
                raise InputError(f"Scores cannot be summarised by {column!r}. {suggest(str(column), KEYS)}")
        return summarise(self.scores, columns)

    def plot(self, kind: str = "scores") -> "Figure":
        """One of the backtest's two figures.

        Args:
            kind: ``"scores"`` for the scores by horizon, or ``"forecasts"`` for the forecasts beside what happened.
        """
        from matplotlib import pyplot

        figure = self._figure(kind, pyplot.figure)
        if "inline" in pyplot.get_backend():
            pyplot.close(figure)  # or a notebook shows it twice
        return figure

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables, both figures and ``run.json``. Only an earlier backtest's files are replaced.

        Args:
            folder: It is made if it does not exist.
        """
        from matplotlib.figure import Figure

        from rtjax.results.figures import png

        summary = pd.concat([self.summary().astype({"horizon": str}), self.summary(()).assign(horizon="all")])
        contents = [csv_bytes(table) for table in (self.forecasts, self.scores, summary, self.fits)]
        contents += [png(self._figure(kind, Figure)) for kind in ("scores", "forecasts")]
        manifest = {"settings": self.settings, "notices": self.notices, "versions": {"rtjax": rtjax.__version__}}
        saved = publish(folder, dict(zip(FILES, contents, strict=True)), manifest, kind="backtest")
        if self.submission is not None:
            self.submission.save(saved / FOLDER)
        return saved

    def __repr__(self) -> str:
        origins, series = (self.fits[column].nunique() for column in ("origin", "series"))
        lines = [f"Backtest of {self.scores['model'].iloc[0]}: {series} series, {origins} origin{'s' * (origins != 1)}"]
        if len(overall := self.summary(())):
            by_horizon = self.summary()
            ours = by_horizon[by_horizon["model"] == overall["model"].iloc[0]]
            for title, table in (
                ("All horizons", overall[_SHOWN]),
                (f"By horizon, in {self._unit}", ours[["horizon", *_SHOWN[1:]]]),
            ):
                lines += ["", title, table.map(number).to_string(index=False)]
        lines += [f"\n{notice.level.capitalize()}: {notice.message}" for notice in self.notices]
        return printable("\n".join(lines))

    @property
    def _unit(self) -> str:
        return {"wk": "weeks", "day": "days"}.get(self.scores["target"].iloc[0].split()[0], "steps")

    def _figure(self, kind: str, new_figure: Callable[..., "Figure"]) -> "Figure":
        from rtjax.evaluation import backtest_plots

        if kind not in ("scores", "forecasts"):
            raise InputError(f"A backtest has no plot {kind!r}. {suggest(kind, ('scores', 'forecasts'))}")
        if kind == "scores":
            figure = backtest_plots.scores_figure(self.summary(), self._unit, new_figure)
        else:
            figure = backtest_plots.forecasts_figure(self.forecasts, self.scores, new_figure)
        return backtest_plots.headed(figure, title) if (title := self.settings.get("title")) else figure
