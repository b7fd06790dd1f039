"""Several forecasts of one fit in one figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from rtjax.errors import InputError
from rtjax.results import findings
from rtjax.results.record import Record
from rtjax.workflow.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_scenarios(fits: Mapping[str, Fit] | Sequence[Fit], variable: str | None = None) -> "Figure":
    """Forecasts of the same data side by side: Rt, the counts, and their total.

    Args:
        fits: As ``Fit.forecast`` makes them. In a dict, the keys are their headings.
        variable: Which of the data's variables to show. The default is the main one.
    """
    from matplotlib import pyplot

    from rtjax.results.panels import shown_once
    from rtjax.results.scenario_figure import scenario_figure

    return shown_once(scenario_figure(labelled(fits), variable, new_figure=pyplot.figure))


def labelled(fits: Mapping[str, Fit] | Sequence[Fit]) -> dict[str, Record]:
    each = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(each, list | tuple) or not all(isinstance(fit, Fit) for fit in each):
        raise InputError("Give a list of fits, or a dict of them by heading, as Fit.forecast makes them.")
    records = [record_of(fit) for fit in each]
    if isinstance(fits, Mapping):
        return dict(zip(map(str, fits), records, strict=True))
    labels = [findings.scenario(record) or "No change" for record in records]
    if len({fit.forecaster for fit in each}) > 1:
        labels = [f"{label} ({fit.forecaster})" for label, fit in zip(labels, each, strict=True)]
    if len(set(labels)) < len(labels):
        labels = [f"{number}. {label}" for number, label in enumerate(labels, 1)]
    return dict(zip(labels, records, strict=True))
