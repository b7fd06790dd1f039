"""The last step of every fit and update: check the posterior, and make its record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Observations
from rtjax.planning.plans import Plan
from rtjax.results.checks import require_finite
from rtjax.results.record import Record


def conclude(plan: Plan, observations: Observations, posterior: Posterior, timings: Mapping[str, float]) -> Record:
    """Check a finished posterior, and gather all notices on it. Sites named like ``_x`` are left out."""
    posterior = replace(posterior, series=_public(posterior.series), parameters=_public(posterior.parameters))
    require_finite(posterior, observations.calendar)
    notices = tuple(dict.fromkeys((*plan.notices, *observations.notices, *posterior.notices)))
    posterior = replace(posterior, notices=notices)
    return Record.new(posterior, observations, plan.to_plain(), timings, tuple(plan.model.needs.levels))


def _public(draws: dict[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in draws.items() if not name.startswith("_")}
