"""Draws as each output type of a hub: quantiles, samples, a mean, a median or a distribution function."""

import numpy as np

from rtjax.errors import InputError
from rtjax.hubs.tasks import NA, OutputType

SAMPLE = "sample"

_USUAL_SAMPLES = 100


def stated(kind: str, rule: OutputType, draws: np.ndarray) -> tuple[list[str], np.ndarray] | None:
    """The output type ids and the values, as (id, target), of draws as (draw, target). ``None`` if rtjax has none."""
    ids = rule.output_type_id.allowed
    whole = rule.value.type == "integer" or (kind != "mean" and bool(np.all(draws == np.round(draws))))
    if kind == SAMPLE:
        ids = _sample_ids(rule, len(draws))
        # The same draws of every series are taken, so that series which were fitted together stay joint.
        values = draws[np.arange(len(ids)) * len(draws) // len(ids)]
    elif kind in ("mean", "median"):
        ids, values = [NA], (np.mean if kind == "mean" else np.median)(draws, axis=0, keepdims=True)
    elif kind in ("quantile", "cdf") and (points := _numbers(ids)) is not None:
        if kind == "cdf":
            return ids, np.mean(draws <= points[:, None, None], axis=1)
        if points.min() < 0 or points.max() > 1:
            return None
        values = np.quantile(draws, points, axis=0)
    else:
        return None
    values = np.maximum(values, min(rule.value.minimum, 0))  # a Gaussian filter's counts can be negative
    return ids, np.round(values) + 0.0 if whole else values


def _sample_ids(rule: OutputType, available: int) -> list[str]:
    if (samples := rule.output_type_id_params) is None:  # version 2 lists them
        return rule.output_type_id.allowed
    least, most = samples.min_samples_per_task, samples.max_samples_per_task
    if available < least:
        raise InputError(
            f"The hub takes at least {least} samples, and the fit has {available} draws. Raise the engine's draws, or "
            "leave samples out with --hub-set samples=false."
        )
    return [str(number + 1) for number in range(min(max(_USUAL_SAMPLES, least), most, available))]


def _numbers(ids: list[str]) -> np.ndarray | None:
    try:
        return np.array(ids, float)
    except ValueError:
        return None
