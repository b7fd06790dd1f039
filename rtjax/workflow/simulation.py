"""Simulated outbreaks, with the truth beside the data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from rtjax.core import registry
from rtjax.core.settings import REQUIRED, build, describe
from rtjax.data.files.limits import MOST_STEPS
from rtjax.errors import InputError, suggest
from rtjax.planning.plans import DEFAULT_MODEL, MOST_SEED, by_table, whole_number

MOST_DAYS = 3650

_OWN_STEPS = 100


def simulate(
    model: Any = DEFAULT_MODEL,
    *,
    scenario: str | None = None,
    days: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    like: Any = None,
    **reading: Any,
) -> pd.DataFrame:
    """Make up data that ``model`` can fit, with the truth in columns named ``true_<variable>``.

    Args:
        model: A name, an object from ``rtjax.models``, or your own model. With a name, a required setting that is
            not in ``settings`` takes the example that ``rtjax models NAME`` shows.
        scenario: One of the model's ``scenarios``; the first by default.
        days: The length; the scenario's own by default.
        seed: The same seed gives the same data.
        settings: The model's settings, with keys as after ``--set``.
        parameters: For your own model: values for sites of ``prior``. The others are drawn.
        like: For your own model: data whose dates, groups and covariates to keep. Without it, each step has a row.
        **reading: How to read ``like``, as for ``rtjax.fit``.
    """
    if not isinstance(model, str | type) and not hasattr(model, "scenarios") and hasattr(model, "transition"):
        from rtjax.workflow.own_simulation import simulate_own

        if scenario is not None or settings or (like is not None and days is not None):
            raise InputError("Your own model takes parameters, and days or like. It has no scenario or settings.")
        steps = whole_number("days", _OWN_STEPS if days is None else days, 1, MOST_STEPS)
        return simulate_own(model, steps, whole_number("seed", seed, 0, MOST_SEED), parameters or {}, like, reading)
    if given := [*reading, *(["parameters"] if parameters else []), *(["like"] if like is not None else [])]:
        raise InputError(f"A built-in model takes a scenario and settings, and no {given[0]}.")
    if isinstance(model, str):
        model = build(_simulator(registry.model_class(model), model), with_examples(model, settings or {}))
    else:
        _simulator(type(model), registry.name_of(model))
        if settings:
            own = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
            model = build(type(model), own | _of_model(settings))
    scenario = model.scenarios[0] if scenario is None else scenario
    if scenario not in model.scenarios:
        raise InputError(
            f"The model {registry.name_of(model)} has no scenario {scenario!r}. {suggest(scenario, model.scenarios)}"
        )
    days = None if days is None else whole_number("days", days, 1, MOST_DAYS)
    return model.simulate(scenario, days, whole_number("seed", seed, 0, MOST_SEED))


def with_examples(model: str, settings: Mapping[str, object]) -> dict[str, object]:
    """A model's ``settings``, with each required one that is absent set to its example.

    Some are required only by the choice of others. The model's refusal names those, as ``--set NAME=``.
    """
    cls = registry.model_class(model)
    values = {s.name: s.example for s in describe(cls) if s.default is REQUIRED} | _of_model(settings)
    while True:
        try:
            build(cls, values)
            return values
        except InputError as error:
            spare = (s for s in describe(cls) if s.default is None and s.example and s.name not in values)
            if not (asked := next((s for s in spare if f"--set {s.name}=" in str(error)), None)):
                raise
            values[asked.name] = asked.example


def _of_model(settings: Mapping[str, object]) -> dict[str, object]:
    tables = by_table(settings)
    if tables["engine"] or tables["data"] or tables["priors"]:
        raise InputError("A simulation takes only the model's settings. Leave out those of engine, data and priors.")
    return tables["model"]


def _simulator(cls: object, name: str) -> Any:
    if not (hasattr(cls, "simulate") and hasattr(cls, "scenarios")):
        raise InputError(f"{name} cannot simulate data. These models can: {', '.join(registry.MODELS)}.")
    return cls
