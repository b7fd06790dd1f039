"""Compare fits of the same data by their evidence, and average them by their probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rtjax.contracts.components import Progress
from rtjax.contracts.posterior import LIKELIHOOD_STEPS
from rtjax.errors import InferenceError, InputError, Notice
from rtjax.evaluation import averaging
from rtjax.planning.plans import whole_number
from rtjax.results.evidence import Rival, bayes_factors, scored_days, scored_digest
from rtjax.results.text import printable
from rtjax.workflow.progress import progress_bars
from rtjax.workflow.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Made by ``Comparison.sensitivity``."""

    table: pd.DataFrame
    """``run, priors, log_evidence, se, method, parameters``. The priors are ``narrow``, ``as fitted`` and ``wide``."""
    best: str
    """The run with the highest evidence as fitted."""
    least_lead: float
    """Its log Bayes factor when its own priors are the worst of the three, and its closest rival's the best."""
    survives: bool
    """Whether that is above twice its Monte Carlo error."""

    def __repr__(self) -> str:
        table = self.table.assign(run=self.table["run"].map(printable)).drop(columns="parameters")
        verdict = "stays the best" if self.survives else "may not stay the best"
        return (
            f"{table.to_string(index=False, float_format='{:.2f}'.format)}\n{printable(self.best)} {verdict} under "
            f"priors twice as wide or as narrow: its least log Bayes factor is {self.least_lead:.2f}."
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """Made by ``rtjax.compare``."""

    table: pd.DataFrame
    """``run, model, log_evidence, se, log_bayes_factor, probability``. Factors are against the highest evidence."""
    notices: tuple[Notice, ...]
    """What calls for care in the comparison, or in one of its fits."""
    _fits: dict[str, Fit] = field(repr=False)
    _by_date: dict[int, pd.DataFrame] = field(default_factory=dict, repr=False)

    def average(self) -> Fit:
        """A fit whose draws come from each model in proportion to its probability.

        It has Rt, the growth rate and the counts with their forecast, on the dates that all of those models have.
        """
        return averaging.average(self._fits, self.table["probability"].to_numpy(), self.notices)

    def estimates(self) -> pd.DataFrame:
        """Those of the ``average``, as in ``estimates.csv``."""
        return self.average().estimates()

    def sensitivity(self, progress: bool | Progress = True) -> Sensitivity:
        """Whether the best model stays so when each model's priors are twice as wide, or half as wide.

        The evidences come from importance weights, or from a refit where those fail.

        Args:
            progress: As for ``rtjax.fit``.
        """
        from rtjax.evaluation.other_evidences import under_other_priors

        rows = []
        with progress_bars(progress) as show:
            for done, (name, fit) in enumerate(self._fits.items()):
                show("Other priors", done, len(self._fits))
                narrow, wide = under_other_priors(name, fit)
                for label, evidence, method, changed in (narrow, ("as fitted", fit.evidence, "", []), wide):
                    rows.append((name, label, *evidence[:2], method, ", ".join(changed)))
        table = pd.DataFrame(rows, columns=["run", "priors", "log_evidence", "se", "method", "parameters"])
        own = table["run"] == self._best
        lead, error = _gap(table[own].nsmallest(1, "log_evidence"), table[~own].nlargest(1, "log_evidence"))
        return Sensitivity(table, self._best, lead, lead > 2 * error)

    def over_time(self, dates: int = 20, progress: bool | Progress = True) -> pd.DataFrame:
        """``date, run, log_evidence, log_bayes_factor``, of the data up to each date, against the run that ends best.

        The evidence is the product of each row's prediction from the rows before it. The engine ``particle`` has those
        for every row. Any other is refitted up to some dates, and a date on which a refit has no evidence is left out.

        Args:
            dates: How many, if there must be refits.
            progress: As for ``rtjax.fit``.
        """
        from rtjax.evaluation.other_evidences import up_to

        if (dates := whole_number("dates", dates, 2, 100_000)) not in self._by_date:
            frame = averaging.Frame([record_of(fit) for fit in self._fits.values()])
            logs: dict[str, list[float]] = {}
            if not len(days := scored_days(frame.base)):
                raise InputError("These fits were saved without the rows that they scored. Fit them again.")
            if not all(LIKELIHOOD_STEPS in fit.posterior.tables for fit in self._fits.values()):
                days = days[np.unique((np.arange(1, dates + 1) * len(days) - 1) // dates)]
            with progress_bars(progress) as show:
                for name, fit in self._fits.items():
                    logs[name] = []
                    for log in up_to(fit, frame.days_in(record_of(fit), days)):
                        logs[name].append(log)
                        show("Earlier dates", sum(map(len, logs.values())), len(days) * len(self._fits))
            wide = pd.DataFrame(logs, pd.Index(frame.base.calendar.dates(days), name="date")).dropna()
            if len(wide) < min(len(days), 2):
                raise InferenceError("No refit up to an earlier date gave an evidence for every model.")
            table = wide.rename_axis(columns="run").stack().rename("log_evidence").reset_index()
            self._by_date[dates] = table.assign(log_bayes_factor=wide.sub(wide[self._best], axis=0).to_numpy().ravel())
        return self._by_date[dates].copy()

    def plot(self, dates: int = 20) -> "Figure":
        """The log Bayes factors as they build up over time. A line falls where that model predicts worse than the best.

        Args:
            dates: As for ``over_time``.
        """
        from rtjax.evaluation.comparison_plot import over_time

        return over_time(self.over_time(dates), self._best)

    @property
    def _best(self) -> str:
        return str(self.table.loc[self.table["log_evidence"].idxmax(), "run"])

    def __repr__(self) -> str:
        return described(self.table, self.notices)


def compare(*fits: object, prior: Sequence[float] | None = None) -> Comparison:
    """Bayes factors, posterior model probabilities, and estimates averaged over the models.

    Args:
        *fits: Two or more fits or output folders, of the same data; or one list of them; or one dict by name.
        prior: A weight for each fit, in order and on any scale. They are equal by default.

    Raises:
        InputError: The fits are of different data, or one is unreliable or has no evidence.
    """
    named = averaging.named_fits(fits)
    rivals = {name: Rival(fit.model_name, fit.evidence, scored_digest(record_of(fit))) for name, fit in named.items()}
    table = bayes_factors(rivals, prior)
    return Comparison(table, (*_too_close(table), *averaging.warnings_of(named)), named)


def described(table: pd.DataFrame, notices: Sequence[Notice], *more: str) -> str:
    lines = [table.assign(run=table["run"].map(printable)).to_string(index=False, float_format="{:.3f}".format), *more]
    return "\n".join(lines + [f"Warning: {printable(notice.message)}" for notice in notices])


def _gap(first: pd.DataFrame, second: pd.DataFrame) -> tuple[float, float]:
    """Between the log evidences of two rows, and its error."""
    (log, se), (other, other_se) = (own[["log_evidence", "se"]].iloc[0] for own in (first, second))
    return float(log - other), float(np.hypot(se, other_se))


def _too_close(table: pd.DataFrame) -> list[Notice]:
    best = table.nlargest(2, "log_evidence")
    gap, error = _gap(best[:1], best[1:])
    if gap >= 2 * error:
        return []
    message = (
        f"{' and '.join(best['run'])} differ in log evidence by {gap:.2f}, which is within twice its Monte Carlo "
        f"error of {error:.2f}. Their order may change with the seed."
    )
    return [Notice("evidence-too-close", message)]
