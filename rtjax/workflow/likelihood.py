"""A model bound to data, and its likelihood, for callers that ask many times."""

import hashlib
import os
import warnings
from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rtjax.contracts.arguments import ModelChoice
from rtjax.core import registry
from rtjax.data.files.limits import MOST_BYTES
from rtjax.data.files.sources import DataSource
from rtjax.data.reading import read
from rtjax.errors import InputError, Notice
from rtjax.inference import parallel
from rtjax.inference.particle import memory
from rtjax.inference.particle.filtering import Method, run_filter
from rtjax.inference.particle.propagation import reweighed
from rtjax.inference.particle.statics import as_arrays, at_values, require_allowed
from rtjax.planning.plans import MOST_SEED, make_plan, whole_number
from rtjax.statespace.custom import Custom
from rtjax.statespace.filter_forms import Subdaily, offers
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel
from rtjax.workflow.identity import fingerprint

MOST_PARTICLES = 2**31 - 1

_KEPT = 16
_Value = TypeVar("_Value")
_models: dict[Hashable, Custom] = {}
_problems: dict[Hashable, tuple[Problem, tuple[Notice, ...]]] = {}


def bind(data: DataSource, model: ModelChoice = None, *, horizon: int = 0, **options: object) -> Problem:
    """A model and its data, in the form that ``rtjax.kernels`` takes. It has no padding.

    Args:
        data: As for ``rtjax.fit``.
        model: As for ``rtjax.fit``, but no baseline.
        horizon: Steps without data to add at the end.
        **options: ``engine``, ``config``, ``settings``, ``priors``, ``generation_time``, ``delay`` and the read
            options.

    Warns:
        UserWarning: For each notice on the data that calls for care.
    """
    problem, notices = bound(data, model, horizon, options)
    for notice in notices:
        if notice.level != "note":
            warnings.warn(f"{notice.message} [{notice.code}]", stacklevel=2)
    return problem


def bound(
    data: DataSource, model: ModelChoice, horizon: int, options: Mapping[str, Any]
) -> tuple[Problem, tuple[Notice, ...]]:
    """``bind``, with all notices in the place of warnings."""
    plan = make_plan(model, horizon=horizon, **options)
    if plan.engine is None:
        raise InputError(f"{registry.name_of(plan.model)} is a baseline, with no likelihood. Use rtjax.fit.")
    if isinstance(plan.model, Custom):
        plan = replace(plan, model=_known(plan.model))
    # Reading and binding take as long as a pass of the filter, so the latest results are kept by their content.
    own = plan.model if isinstance(plan.model, Custom) else fingerprint(plan.model)
    others = plan.reading, plan.horizon, plan.priors, plan.notices, registry.name_of(plan.engine)
    key = (content := _content(data)), own, fingerprint(others)
    if content is not None and key in _problems:
        problem, notices = _problems[key]
    else:
        observations = read(data, plan.model.needs, plan.reading)
        problem = plan.bind(observations).unpadded()
        notices = (*plan.notices, *observations.notices, *problem.notices)
        _kept(_problems, key, (problem, notices))
    return replace(problem, engine=plan.engine), notices


def log_likelihood(
    data: DataSource,
    model: ModelChoice,
    parameters: Mapping[str, ArrayLike],
    particles: int = 10_000,
    seed: int | jax.Array = 0,
    **options: Any,
) -> Any:
    """The log likelihood at given parameters, estimated by one bootstrap particle filter.

    It compiles once for a model, a shape of data and a number of particles. The likelihood itself is unbiased, so
    average repeats on that scale. It is -inf if no particle can explain some row.

    Args:
        data: As for ``rtjax.fit``.
        model: As for ``rtjax.fit``, but no baseline.
        parameters: A value for each sample site of the model's ``prior``.
        particles: More give less Monte Carlo error.
        seed: A whole number or a JAX key. The same seed gives the same result.
        **options: As for ``rtjax.bind``.

    Returns:
        A float, computed in float64. Under ``jax.grad``, ``vmap`` or ``jit`` it is an array in JAX's current precision,
        and its gradient is a consistent estimate of the score.
    """
    method, traced = (
        Method(whole_number("particles", particles, 2, MOST_PARTICLES)),
        parallel.is_traced((parameters, seed)),
    )
    values = as_arrays(parameters)
    with jax.ensure_compile_time_eval() if traced else nullcontext():
        problem = require_likelihood(bind(data, model, **options))
    if not isinstance(seed, jax.Array):
        seed = np.array([0, whole_number("seed", seed, 0, MOST_SEED)], np.uint32)  # type: ignore[assignment]
    with nullcontext() if traced else jax.enable_x64(True):
        dynamics, series = jax.tree.map(np.asarray, (problem.dynamics, problem.series))
        series = jax.tree.map(lambda leaf: leaf[: problem.fitted_steps], series)
        estimate, allowed = _estimate(dynamics, series, values, seed, method)
        if traced:
            return estimate
        require_allowed(allowed, parameters)
        return float(estimate)


def require_likelihood(problem: Problem) -> Problem:
    """Refuse a model that is only a filter's settings."""
    if offers(problem.dynamics, Subdaily):
        raise InputError("This model filters interpolated data, so it has no likelihood. Use rtjax.fit.")
    return problem


@parallel.kernel
def _estimate(model: StateSpaceModel, series: Series, values: dict, seed: jax.Array, method: Method) -> Any:
    prior, allowed = at_values(model, values)
    memory.require_room(method.particles, memory.bytes_per_particle(model, series, record=False))
    if not jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.wrap_key_data(seed, impl="threefry2x32") if seed.ndim else jax.random.key(seed)
    estimate = reweighed(run_filter(model, series, prior.value, seed, method).log_likelihood, prior.log_terms)
    return jax.numpy.where(jax.numpy.array(list(allowed.values())).all(), estimate, -np.inf), allowed


def _known(model: Custom) -> Custom:
    """An earlier wrapper of the same model, for which JAX has compiled code."""
    key = fingerprint(model.model)
    if key in _models and (_models[key].model is model.model or fingerprint(_models[key].model) == key):
        return _models[key]
    return _kept(_models, key, model)


def _content(data: Any) -> Hashable:
    """What identifies a table, or None if that is not known."""
    if isinstance(data, pd.DataFrame):
        return fingerprint(data)
    is_file = isinstance(data, str | os.PathLike) and os.path.isfile(data) and os.access(data, os.R_OK)
    if is_file and os.path.getsize(data) <= MOST_BYTES:
        return os.fspath(data), hashlib.sha256(Path(data).read_bytes()).digest()
    return None


def _kept(store: dict[Hashable, _Value], key: Hashable, value: _Value) -> _Value:
    if len(store) >= _KEPT:
        del store[next(iter(store))]
    store[key] = value
    return value
