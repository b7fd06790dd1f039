"""The fit of the pool as a whole: the regions' total, the shared path, and the hyperparameters."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from rtjax.data.role_table import VALUE_ROLES
from rtjax.errors import Notice
from rtjax.models.renewal.covariates import effects_table
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.regions import Region
from rtjax.pooling.total import Summand, total_of
from rtjax.workflow.conclusion import conclude
from rtjax.workflow.result import Fit


def overview(
    like: Region,
    hierarchy: Hierarchy,
    total: Summand,
    draws: Mapping[str, np.ndarray],
    checks: Mapping[str, float],
    notices: Iterable[Notice],
    timings: Mapping[str, float],
) -> Fit:
    """``draws`` has the ``shared`` coefficients, the hyperparameters' ``scores`` and the regions' ``amplitudes``."""
    end, covariates = like.observations.last_day + like.plan.horizon, like.plan.model.covariates
    posterior, observations = total_of(total, hierarchy, end, like.observations)
    spline, reporting, effects = np.split(draws["shared"], np.cumsum([hierarchy.knots, hierarchy.weeks]), axis=1)
    logs = {"shared_rt": spline @ hierarchy.basis(posterior.days).T}
    if like.plan.model.has_counts:
        logs["shared_reporting"] = reporting @ hierarchy.week_of(posterior.days).T
    fitted = posterior.days <= hierarchy.last_day
    values = hierarchy.values(draws["scores"])
    parameters = {name: np.asarray(own) for name, own in values.items() if not name.startswith("covariate")}
    parameters["shared_share"] = shared_share(hierarchy, draws)
    tables = {}
    if covariates:
        parameters["covariate_effect"], tables["covariates"] = effects, effects_table(covariates, effects)
        parameters |= {
            f"{name}_spread": values[key]
            for index, name in enumerate(covariates)
            if (key := f"covariate_spread_{index}") in values
        }
    posterior = replace(
        posterior,
        series=posterior.series | {name: np.where(fitted, np.exp(own), np.nan)[None] for name, own in logs.items()},
        parameters={name: own[None] for name, own in parameters.items()},
        tables=tables,
        diagnostics={"regions": draws["amplitudes"].shape[1], **checks},
        notices=tuple(notices),
    )
    title = like.plan.title and like.plan.title.removesuffix(f": {like.name}")
    plan = replace(like.plan, horizon=end - hierarchy.last_day, title=title)
    return Fit(conclude(plan, observations, posterior, timings), plan)


def has_forecast(whole: Fit) -> bool:
    """Regions that report on different days have no total of their counts."""
    table = whole.estimates()
    return bool((table["variable"].isin(VALUE_ROLES) & (table["kind"] == "forecast")).any())


def shared_share(hierarchy: Hierarchy, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """By draw: the part of a typical region's variance of log Rt over time that is shared, from 0 to 1."""
    values = hierarchy.values(draws["scores"])
    shared = values["shared_amplitude"] ** 2 + values["shared_roughness"] ** 2
    own = np.median(draws["amplitudes"], axis=1) ** 2 * (
        1 + values["deviation_roughness"] ** 2 + values["deviation_lasting"] ** 2
    )
    return np.asarray(shared / (shared + own))
