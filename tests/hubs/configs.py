"""Made-up hubs, and an estimator whose draws show where each number came from."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

import rtjax
from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Needs
from rtjax.errors import InferenceError, Notice

DRAWS = 401
FAILING, DOUBTFUL = 13, 12


@dataclass(frozen=True)
class Ladder:
    """Draw k of each row to come is the last count times ``leap``, plus k rungs. A group's draws are its own."""

    needs: Needs = Needs(optional=("group",))
    rung: float = 1.0
    leap: float = 1.0

    def estimate(self, observations, horizon, run):
        days = np.arange(observations.first_day, observations.last_day + horizon + 1)
        series = {}
        for role in observations.roles:
            groups = []
            for group in observations.groups or (None,):
                counts = observations.counts(role, group)
                if counts.value[-1] == FAILING:
                    raise InferenceError("It diverged.")
                has_row = (days - counts.day[-1]) % counts.span[-1] == 0
                draws = self.leap * counts.value[-1] + self.rung * np.arange(DRAWS)
                groups.append(np.where(has_row, draws[None, :, None], np.nan))
            series[role] = np.stack([*groups, sum(groups)], axis=-1) if observations.groups else groups[0]
        notices = (Notice("doubt", "Do not trust it.", "unreliable"),) * bool(counts.value[-1] == DOUBTFUL)
        return Posterior(days, series, (*observations.groups, "all") if observations.groups else (), notices=notices)


def counts(end="2024-01-13", step=7, role="cases", **places):
    dates = pd.date_range(end=end, periods=20, freq=f"{step}D")
    return pd.concat(pd.DataFrame({"date": dates, "place": name, role: count}) for name, count in places.items())


def weeks(first, number=8):
    return list(pd.date_range(first, periods=number, freq="7D").strftime("%Y-%m-%d"))


def optional(*values):
    return {"required": None, "optional": list(values)}


def required(*values):
    return {"required": list(values), "optional": None}


def target(name="wk inc case", **changes):
    about = {"target_units": "count", "target_type": "discrete", "is_step_ahead": True, "time_unit": "week"}
    return {"target_id": name, "target_keys": {"target": name}} | about | changes


QUANTILES = {"output_type_id": required(0.1, 0.5, 0.75), "is_required": True, "value": {"type": "double", "minimum": 0}}


def samples(**changes):
    rule = {"type": "integer", "min_samples_per_task": 5, "max_samples_per_task": 5} | changes
    return {"output_type_id_params": rule, "is_required": False, "value": {"type": "integer", "minimum": 0}}


def task(targets=None, outputs=None, **ids):
    """Saturdays, with horizon 0 the week that ends on the reference date. An id of ``None`` is left out."""
    targets = targets or [target()]
    usual = {
        "reference_date": optional(*weeks("2024-01-06")),
        "target": optional(*(each["target_id"] for each in targets)),
        "horizon": optional(-1, 0, 1, 2),
        "location": optional("north", "south", "07"),
        "target_end_date": optional(*weeks("2023-12-30", 11)),
    }
    return {
        "task_ids": {name: values for name, values in (usual | ids).items() if values is not None},
        "output_type": outputs or {"quantile": QUANTILES},
        "target_metadata": targets,
    }


def written(folder, *tasks, **changes):
    rules = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": tasks or [task()]} | changes
    (path := folder / "tasks.json").write_text(json.dumps({"rounds": [rules]}))
    return path


def fit_of(data=None, horizon=21, model=None, **options):
    data = counts(north=100) if data is None else data
    return rtjax.fit(data, model or Ladder(), where={"place": "north"}, horizon=horizon, **options)


def only(submission):
    (table,) = submission.tables.values()
    return table


def codes(submission):
    return {notice.code for notice in submission.notices}
