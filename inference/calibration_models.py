"""Small models for ``calibration.py`` and ``distances.py``, each a ``Problem`` whose data ``simulated`` replaces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import rtjax
from rtjax.data.reading import read
from rtjax.statespace.generative import simulate
from rtjax.statespace.protocol import Problem, Series

STEPS, HORIZON = 20, 3

_simulate = jax.jit(simulate)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Counts:
    """Log Rt reverts to zero and drives the log of the infections, which are seen as Poisson counts."""

    def prior(self) -> Any:
        return numpyro.sample("volatility", dist.LogNormal(-2.0, 0.4))

    def initial(self, volatility: Any) -> Any:
        return jnp.zeros(()), numpyro.sample("log_first", dist.Normal(3.0, 0.5))

    def transition(self, volatility: Any, state: Any, inputs: Any) -> Any:
        log_rt = numpyro.sample("log_rt", dist.Normal(0.7 * state[0], volatility))
        numpyro.deterministic("rt", jnp.exp(log_rt))
        return log_rt, state[1] + log_rt / 2

    def observe(self, volatility: Any, state: Any, inputs: Any) -> None:
        numpyro.sample("cases", dist.Poisson(jnp.exp(state[1])))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Branching:
    """Whole infections with Poisson offspring, some of them reported. Only particle engines can fit it."""

    def prior(self) -> Any:
        return numpyro.sample("r0", dist.Uniform(0.5, 1.0)), numpyro.sample("reporting", dist.Uniform(0.3, 1.0))

    def initial(self, params: Any) -> Any:
        return numpyro.sample("first", dist.Poisson(10.0))

    def transition(self, params: Any, infections: Any, inputs: Any) -> Any:
        rt = numpyro.deterministic("rt", params[0] * numpyro.sample("shock", dist.LogNormal(0.0, 0.1)))
        return numpyro.sample("offspring", dist.Poisson(rt * infections + 2.0))

    def observe(self, params: Any, infections: Any, inputs: Any) -> None:
        numpyro.sample("cases", dist.Poisson(params[1] * infections + 0.1))


def _daily(model: Any) -> Problem:
    days = np.arange(STEPS + HORIZON)
    return Problem(model, Series(days, {"cases": np.ones(len(days))}, {"cases": days < STEPS}), days, STEPS)


def _sir() -> Problem:
    model = rtjax.models.SIR(
        population=1e6,
        volatility="uniform:0.01,0.08",
        overdispersion="uniform:0.02,0.3",
        initial_contact_rate="lognormal:0.25,0.05",
        initial_infectious=(1e-4, 1e-3),
    )
    return model.bind(read(rtjax.simulate(model, days=56), model.needs), 7)


def simulated(template: Problem, seed: int) -> tuple[Problem, dict[str, np.ndarray]]:
    """The problem with data drawn from its prior, and the true value of every site."""
    with jax.enable_x64(True):
        truth = jax.device_get(_simulate(template.dynamics, template.series.inputs, jax.random.key(seed)))
    observed = {name: np.where(mask, truth[name], 1.0) for name, mask in template.series.mask.items()}
    return replace(template, series=template.series._replace(observed=observed)), truth


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "counts": lambda: _daily(Counts()),
    "branching": lambda: _daily(Branching()),
    "sir": _sir,
}
