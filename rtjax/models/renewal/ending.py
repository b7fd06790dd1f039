"""Whether a fitted outbreak is over."""

from typing import Any

import numpy as np

from rtjax.errors import InputError
from rtjax.forecasting.extinction import Ending
from rtjax.forecasting.scenarios import Scenario
from rtjax.models.renewal.binding import Bound, reaching
from rtjax.models.renewal.origin import Origin

LONGEST_WAIT = 365

_GENERATIONS = 12  # after which a chain that lives on unseen is taken to be reported some day
_SMALL_TOTAL, _FEW, _RECENT = 1000, 20, 28  # an outbreak is small with so many in all, or so few in the last days


def of(origin: Origin, scenario: Scenario, wait: int = 0) -> Ending:
    """For questions about the end of the data, and up to ``wait`` days after it."""
    if reason := _obstacle(origin.bound):
        raise InputError(reason)
    past = origin.past
    days = wait + max(round(_GENERATIONS * past.generation), len(past.delay))
    far = Origin(reaching(origin.bound, origin.steps + days), origin.kept)
    rt = np.exp(far.forecaster.course(past, days, origin.seed).log_rt + far.shifts(scenario))
    return Ending(far.chains(rt if (immunity := origin.immunity) is None else rt * immunity.susceptible))


def small_outbreak(origin: Origin, scenario: Scenario) -> dict[str, Any] | None:
    """What its summary says."""
    bound = origin.bound
    if not (first := bound.dynamics.signals[0]).counts_people:
        return None
    rows = bound.all_data.counts(first.role)
    total, recent = rows.value.sum(), rows.value[rows.day > bound.last_day - _RECENT].sum()
    if total > _SMALL_TOTAL and recent > _FEW:
        return None
    since = int(bound.last_day - rows.day[rows.value > 0][-1])
    about = {"variable": first.role, "total": float(total), "days_since_last": since}
    return about if _obstacle(bound) else about | {"probability_over": of(origin, scenario).chance()}


def _obstacle(bound: Bound) -> str | None:
    if not (first := bound.dynamics.signals[0]).counts_people:
        return "These data count no people, so they cannot tell whether another will fall ill. Add cases."
    if first.role != "cases" and bound.settings.reporting_rate is None:
        return (
            f"Whether there will be more {first.role} depends on how many infections lie behind them. Fit again with "
            f"reporting_rate: the share of infections that are among the {first.role}."
        )
    return None
