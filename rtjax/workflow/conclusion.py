"""The last step of every fit and update: check the posterior, and make its record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rtjax.contracts.posterior import Posterior
from rtjax.data import wording
from rtjax.data.observations import Observations
from rtjax.planning.plans import Plan
from rtjax.results import plausibility
from rtjax.results.checks import require_finite
from rtjax.results.record import Record

if TYPE_CHECKING:
    from rtjax.statespace.protocol import Problem


def finished(problem: "Problem", posterior: Posterior) -> Posterior:
    """An engine's answer, compared with the data that it was given, and then finished by its model."""
    data = problem.series
    misses = plausibility.against_data(posterior, data.observed, data.mask, problem.calendar, problem.days)
    return problem.finish(posterior.noting(*misses))


def conclude(
    plan: Plan,
    observations: Observations,
    posterior: Posterior,
    timings: Mapping[str, float],
    *,
    for_python: bool = False,
) -> Record:
    """Check a finished posterior, and gather all notices on it. Sites named like ``_x`` are left out."""
    low_ends = tuple(plausibility.low_end(plan.model, observations, posterior.parameters))
    posterior = replace(posterior, series=_public(posterior.series), parameters=_public(posterior.parameters))
    require_finite(posterior, observations.calendar)
    if not posterior.forecast and posterior.days[-1] > observations.last_day:
        posterior = replace(posterior, forecast={"forecaster": "process"})
    doubts = (
        *plausibility.short_generation(getattr(plan.model, "generation_time", None), observations),
        *low_ends,
        *plausibility.impossible(posterior, observations),
    )
    notices = tuple(dict.fromkeys((*plan.notices, *observations.notices, *posterior.notices, *doubts)))
    if plan.disease:  # its own note says that the times are assumed
        notices = tuple(notice for notice in notices if (notice.code, notice.level) != ("unidentified", "note"))
    posterior = replace(posterior, notices=wording.reworded(notices) if for_python else notices)
    return Record.new(posterior, observations, plan.to_plain(), timings, plan.model.needs.levels_in(observations))


def _public(draws: dict[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in draws.items() if not name.startswith("_")}
