"""``rtjax.severity``."""

from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import Field

from rtjax.core.settings import Settings, Uncertainty, build, setting
from rtjax.data import wording
from rtjax.data.files.sources import DataSource, in_memory
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.epidemiology import fatality
from rtjax.epidemiology.durations import DurationLike
from rtjax.fatality.result import Severity

_REWORDED = {"triangle-summed": "Each date's reports were added up. If the latest deaths lag, the ratio is too low."}


@dataclass(frozen=True, kw_only=True)
class _Choices(Settings):
    delay: DurationLike = setting(help="Days from a case's date to its death.", example="gamma:8,5.2")
    delay_uncertainty: Uncertainty = setting(None, help="Sds of its mean and of its sd.", example="1,0.5")
    window: Annotated[int, Field(ge=7)] = setting(fatality.WINDOW, help="Days of the recent ratio.", example="28")


def severity(
    data: DataSource,
    delay: object,
    *,
    delay_uncertainty: tuple[float, float] | str | None = None,
    window: int = fatality.WINDOW,
    **reading: object,
) -> Severity:
    """Estimate the share of cases that die, allowing for those whose outcome is not known yet.

    Args:
        data: A file or a DataFrame with a date, ``cases`` and ``deaths``.
        delay: Days from a case's date to its death, such as ``"gamma:8,5.2"``. It is not counted from infection.
        delay_uncertainty: The sds of the delay's mean and of its sd, in days.
        window: The days whose deaths give the recent ratio.
        **reading: How to read the data, as for ``rtjax.fit``: ``columns``, ``where``, ``cumulative`` and so on.

    Raises:
        InputError: The data or the settings are wrong.
    """
    with wording.python_errors(python := in_memory(data)):
        chosen = build(_Choices, {"delay": delay, "delay_uncertainty": delay_uncertainty, "window": window})
        options = build(ReadOptions, {key: value for key, value in reading.items() if value is not None})
        found = read(data, Needs(required=("cases", "deaths"), optional=("imported",)), options)
        ratio = fatality.estimate(found, chosen.delay, chosen.delay_uncertainty, chosen.window)
    notices = tuple(replace(n, message=_REWORDED.get(n.code, n.message)) for n in (*found.notices, *ratio.notices))
    table, label = ratio.table(), found.calendar.label
    return Severity(
        f"{found.source}, {label(found.first_day)} to {label(ratio.days[-1])}, with the delay {chosen.delay}",
        table.assign(day=found.calendar.dates(table["day"])).rename(columns={"day": "date"}),
        chosen.window,
        wording.reworded(notices) if python else notices,
    )
