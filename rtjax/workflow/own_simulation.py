"""Data simulated from a user's own model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rtjax.data.files.sources import DataSource
from rtjax.data.observations import Calendar, Observations
from rtjax.errors import InferenceError, InputError
from rtjax.inference.prior import draw
from rtjax.planning.plans import make_plan
from rtjax.statespace.custom import Custom
from rtjax.statespace.protocol import StateSpaceModel
from rtjax.workflow.likelihood import bound

_FIRST_DATE = "2024-01-01"


def simulate_own(
    model: StateSpaceModel,
    steps: int,
    seed: int,
    parameters: Mapping[str, ArrayLike],
    like: DataSource | None,
    reading: Mapping[str, object],
) -> pd.DataFrame:
    """A row for each step; or, with ``like``, for each step on which those data have a value."""
    custom = make_plan(model).model
    problem = bound(_blank(custom, steps) if like is None else like, model, 0, reading)[0]
    outputs, drawn = draw(problem, parameters, 1, seed)
    groups = problem.finish(problem.posterior({})).groups
    shape, calendar, masks = (len(problem.days), len(groups) or 1), problem.calendar, problem.series.mask

    def column(values: Any) -> np.ndarray:
        return np.broadcast_to(np.reshape(values, (shape[0], -1)), shape).ravel()

    table = {"date" if calendar.dated else calendar.unit: column(calendar.dates(problem.days))}
    table |= {"group": np.tile(groups, shape[0])} if groups else {}
    for name, mask in masks.items():
        if name not in outputs:
            raise InputError(f"The site {name!r} is a Density that cannot be simulated. Give it sampler=.")
        values, seen = column(outputs[name][0, 0]), column(mask)
        if not np.isfinite(values[seen]).all():
            raise InferenceError(f"The simulated {name} are not all finite. Give other parameters, or another seed.")
        whole = seen.all() and custom.observed[name].discrete and np.abs(values).max() < 2**62
        table[name] = values.astype(np.int64) if whole else np.where(seen, values, np.nan)
    table |= {name: column(values) for name, values in (problem.series.inputs.covariates or {}).items()}
    for name, values in outputs.items():
        if name not in masks and not name.startswith("_") and math.prod(values.shape[3:]) in (1, shape[1]):
            table[f"true_{name}"] = column(values[0, 0])
    table |= {f"true_{name}": v[0, 0] for name, v in drawn.items() if v.ndim == 2 and not name.startswith("_")}
    kept = np.any([column(mask) for mask in masks.values()], axis=0) | bool(custom.needs.covariates)
    return pd.DataFrame(table)[kept].reset_index(drop=True)


def _blank(model: Custom, steps: int) -> Observations:
    """Observations of 1 on every step, which only give the simulation its shape."""
    needs, start = model.needs, getattr(model, "initial_time", None)
    if needs.covariates:
        raise InputError(f"The model needs {', '.join(needs.covariates)}. Give a table that has them as like=.")
    calendar, unit = Calendar(), needs.time_unit
    if unit not in (None, "day"):
        calendar = Calendar(False, unit) if isinstance(unit, str) else Calendar(False, "time", float(unit))  # type: ignore[arg-type]
    elif isinstance(start, int):
        calendar = Calendar(dated=False)
    first = calendar.day(start) + 1 if start is not None else calendar.day(_FIRST_DATE) if calendar.dated else 1
    table = pd.DataFrame({"day": first + np.arange(steps), "row": 0})
    if "group" in needs.required:
        table = table.merge(pd.DataFrame({"group": model.group_labels}), how="cross")
    columns = {f"{name}{end}": 1 for name in model.observed for end in ("", "_span")}
    return Observations(table.assign(**columns), calendar, "the simulation")
