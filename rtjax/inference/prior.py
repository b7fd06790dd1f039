"""The engine ``prior``: what a model says before it has seen the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import InputError, Notice
from rtjax.inference import parallel
from rtjax.inference.outcomes import Draw, Outcome
from rtjax.inference.particle.propagation import sample_all
from rtjax.inference.particle.statics import WithoutStatics, without_statics
from rtjax.inference.particle.trajectories import posterior_of
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import as_typed, settled
from rtjax.statespace.filter_forms import Subdaily, offers
from rtjax.statespace.protocol import Problem, PyTree, Series
from rtjax.statespace.randomness import key_from

_MESSAGE = "These are draws from the prior. They show what the model expects, and are not fitted to the data."


@dataclass(frozen=True, kw_only=True)
class Prior(Settings):
    """Draws from the model on the data's dates, ignoring their values: a prior predictive check."""

    draws: Annotated[int, Field(ge=1, le=100_000)] = setting(1000, help="Simulated outbreaks.")
    parameters: dict[str, float | list[float]] | None = setting(
        None, help="Values at which to hold static parameters. The others are drawn.", example="{scale=0.7}"
    )

    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        """The draws as a pure function."""
        if offers(problem.dynamics, Subdaily):
            raise InputError(
                "This model is a filter's noise settings, and has no prior to draw from. Use rtjax simulate."
            )
        return _fit(key, problem, self.parameters or {}, self.draws)

    def run(self, problem: Problem, run: Run) -> Posterior:
        with jax.enable_x64(True):
            outcome = jax.device_get(
                self.fit(_key(np.random.default_rng([run.seed, 1])), jax.tree.map(np.asarray, problem))
            )
        return self.posterior(problem, outcome, run.seed)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        """On the host: the draws of ``fit``'s outcome."""
        if not outcome.reliable:
            without_statics(problem.dynamics, self.parameters or {})  # it names the value at fault
        ignored = f" They also ignore the model's factors and sites with obs=: {', '.join(outcome.details)}."
        notices = (Notice("prior-only", _MESSAGE + ignored * bool(outcome.details)),)
        evidence = "the engine prior does not look at the data"
        return posterior_of(problem, outcome.draw, seed, scores=False, evidence=evidence, notices=notices)


def draw(problem: Problem, held: Mapping[str, Either], count: int, seed: int) -> tuple[dict, dict]:
    """The reported quantities and the data, (1, draw, step, ...); and the parameters, (1, draw, ...)."""
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        outcome = _fit(_key(rng), jax.tree.map(np.asarray, problem), held, count)
    found = posterior_of(problem, outcome.draw, rng, scores=False)
    return found.series, found.parameters


def _key(rng: np.random.Generator) -> jax.Array:
    return key_from(jax.device_put(rng.integers(2**32, size=2, dtype=np.uint32)))


def _fit(key: jax.Array, problem: Problem, held: Mapping[str, Either], count: int) -> Outcome:
    return _forward(without_statics(problem.dynamics, held), problem.series, key, np.zeros(count))


@parallel.kernel
def _forward(model: WithoutStatics, series: Series, key: jax.Array, slots: jax.Array) -> Outcome:
    """The details are a dict whose keys name the model's terms, which these draws ignore."""
    ignored: dict[str, None] = {}
    count, inputs = len(slots), jax.tree.map(lambda leaf: leaf[0], series.inputs)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(jax.tree.leaves(series)[0]) + 1))

    def step(state: PyTree, slices: tuple[Series, jax.Array]) -> tuple[PyTree, Any]:
        now, key = slices

        def see(one: PyTree) -> tuple[dict, dict]:
            seen = sites.observe(model, None, one, now.inputs, now.observed)
            ignored.update(dict.fromkeys(term.name for term in seen.terms))
            return seen.outputs, {name: site.distribution for name, site in seen.sites.items()}

        moved = sample_all(lambda one: model.transition(None, one, now.inputs), key, count, state)
        ignored.update(dict.fromkeys(moved.log_terms))
        outputs, observed = jax.vmap(see)(state := as_typed(moved.value, state))
        return state, (moved.outputs | outputs, observed)

    first = sample_all(lambda: settled(model, None, model.initial(None), inputs), keys[0], count)
    by_step = jax.lax.scan(step, first.value, (series, keys[1:]))[1]
    outputs, observed = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), by_step)
    scalars = {name: value for name, value in first.sites.items() if value.ndim == 1 and name not in model.copies}
    drawn = jax.tree.map(lambda leaf: leaf[None], Draw(scalars | first.outputs, outputs, observed))
    return Outcome(drawn, jnp.full((), jnp.nan), model.allows_held(), dict.fromkeys(first.log_terms) | ignored)
