"""Runs the chains side by side, and checks that they agree."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import InferenceError, Notice
from rtjax.inference import convergence, mixing
from rtjax.inference.bridge import bridge_sampling
from rtjax.inference.laplace import Laplace, workspace
from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.fitting import Approximation, approximation
from rtjax.inference.laplace.nodes import Nodes, Target
from rtjax.inference.laplace.outer import Goal, Rounds
from rtjax.inference.laplace.reporting import NO_APPROXIMATION
from rtjax.inference.nuts.kernel import RATIOS, Chains, Sampler, transition
from rtjax.inference.outcomes import Draw, Outcome, key_of, require_float64
from rtjax.inference.stretches import Loop
from rtjax.statespace.arrays import Either
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predictions
from rtjax.statespace.protocol import Problem

_STRETCH = 50  # draws of each chain in one call
_MOST_DIVERGENT = 0.05
_LARGEST_SE = 0.5  # of the log evidence: beyond it, the error itself cannot be trusted
_WATCHED = 40  # days
_START = Laplace()  # whose sizes, and so whose compiled code, serve for the first proposals


class _State(NamedTuple):
    done: Int[Array, ""]
    """Transitions so far; all of them, once a chain stands where the density is not finite."""
    total: Int[Array, ""]
    chains: Chains
    kept: tuple[Draw, dict[str, jax.Array]]  # (chain, draw, ...)


@dataclass(frozen=True, kw_only=True)
class NUTS(Settings):
    """Exact inference for models driven by continuous noise: the reference for ``laplace``."""

    chains: Annotated[int, Field(ge=2, le=64)] = setting(4, help="Chains, run side by side.")
    warmup: Annotated[int, Field(ge=50)] = setting(200, help="Draws of each chain that tune it and are discarded.")
    draws: Annotated[int, Field(ge=20)] = setting(500, help="Draws kept from each chain.")
    acceptance: Annotated[float, Field(ge=0.5, lt=1)] = setting(0.85, help="Raise it if there are divergences.")

    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        require_float64("nuts")
        target = Target.of(problem)
        found = _approximation(key, target, workspace.table(target, Rounds.of(target, _START.nodes)))
        draw, statistics = self._loop.whole(*self._begin(key, problem, target, found)).kept
        agree = ~convergence.has_failed(mixing.summary(_shown(draw).values(), _watched(problem, draw)))
        sound = jnp.isfinite(statistics["lp"]).all() & (statistics["diverging"].mean() <= _MOST_DIVERGENT)
        log, se = bridge_sampling(statistics[RATIOS])
        known = agree & sound & (se <= _LARGEST_SE) & (not hasattr(problem.dynamics, "relaxed"))
        return Outcome(draw, jnp.where(known, log, jnp.nan), agree & sound, statistics)

    def run(self, problem: Problem, run: Run) -> Posterior:
        with jax.enable_x64(True):
            key, target = key_of(run.seed), workspace.padded(problem)
            with workspace.borrowed(target, Rounds.of(target, _START.nodes)) as table:
                found = _approximation(key, target, table.pop())
                if found.explored.search.top.log_marginal.item() == -np.inf:
                    raise InferenceError(NO_APPROXIMATION)
                begun = self._begin(key, problem, jax.device_put(Target.of(problem)), found)
                table.append(found.nodes)
            draw, statistics = jax.device_get(self._loop.in_stretches(*begun, run).kept)
        return self.posterior(problem, Outcome(draw, np.nan, np.True_, statistics), run.seed)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        draw, statistics, rng = outcome.draw.until(len(problem.days)), outcome.details, np.random.default_rng(seed)
        if not np.isfinite(statistics["lp"]).all():
            raise InferenceError(
                "The model's density or its gradient is not finite where a chain stands. Check the settings "
                "against the data; in your own model, look for a square root or logarithm of zero."
            )
        with jax.enable_x64(True):
            predicted, evidence = predictions(draw.observed, rng), _evidence(problem, statistics[RATIOS])
        advice = "Run longer, for example with --set engine.draws=2000 --set engine.warmup=500."
        found, table, notices = convergence.assess(_shown(draw), _watched(problem, draw), advice)
        return problem.posterior(
            draw.outputs | predicted,
            parameters=draw.parameters,
            scored=scored(problem, draw.observed),
            sample_stats={name: values for name, values in statistics.items() if name != RATIOS},
            diagnostics=found | {"divergences": int(statistics["diverging"].sum())},
            tables={"convergence": table},
            notices=(*notices, *about_divergences(statistics["diverging"])),
            evidence=evidence,
        )

    @property
    def _loop(self) -> Loop[_State]:
        return Loop("NUTS", _advance, lambda state: (state.done, state.total))

    def _begin(self, key: jax.Array, problem: Problem, target: Target, found: Approximation) -> tuple[Sampler, _State]:
        numbers = np.asarray(self.warmup), np.asarray(self.acceptance), np.zeros((self.chains, self.draws), bool)
        return _begin(
            key, target, problem.total_steps, found.nodes.outer, found.explored, found.weighed.power, *numbers
        )


def _approximation(key: jax.Array, target: Target, nodes: Nodes) -> Approximation:
    rounds = Rounds.of(target, _START.nodes)
    goal = Goal.of(rounds, _START.nodes, _START.draws)
    return approximation(key, target, nodes, rounds, goal, _START.draws, trial=True)


@kernel
def _begin(key: jax.Array, target: Target, *given: Either) -> tuple[Sampler, _State]:
    until, outer, explored, power, warmup, acceptance, room = given
    sampler = Sampler.of(jax.random.fold_in(key, 1), target, until, outer, explored, power, acceptance, len(room))
    path = sampler.path._replace(noise=sampler.path.noise[: target.length], fresh=sampler.path.fresh[: target.length])
    sampler, (chains, draws) = sampler._replace(path=path), room.shape
    first = Chains.of(sampler)
    shapes = jax.eval_shape(_transition, sampler, first, warmup, True)[1:]
    kept = jax.tree.map(lambda leaf: jnp.zeros((chains, draws, *leaf.shape[1:]), leaf.dtype), shapes)
    return sampler, _State(jnp.zeros((), int), chains * (warmup + draws), first, kept)


@kernel
def _advance(sampler: Sampler, state: _State) -> _State:
    chains, draws = state.kept[1]["lp"].shape
    until = jnp.minimum(state.done + chains * _STRETCH, state.total)

    def step(state: _State) -> _State:
        place = (state.done - state.total) // chains + draws
        moved, *new = _transition(sampler, state.chains, state.done // chains + 1, place < 0)
        kept = jax.tree.map(lambda past, own: past.at[:, jnp.maximum(place, 0)].set(own), state.kept, tuple(new))
        count = jnp.where(jnp.isfinite(moved.log_density).all(), state.done + chains, state.total)
        return _State(count, state.total, moved, kept)

    return jax.lax.while_loop(lambda state: state.done < until, step, state)


_transition = jax.jit(transition)  # traced once, for the shapes and for the loop


def _evidence(problem: Problem, ratios: np.ndarray) -> Evidence | str:
    if hasattr(problem.dynamics, "relaxed"):
        return "nuts fits a smooth stand-in for this model; fit with pmmh for its evidence"
    log, se = map(float, bridge_sampling(ratios))
    if not se <= _LARGEST_SE:
        return "the chains and the approximation overlap too little to estimate it; raise engine.draws, or use pmmh"
    return Evidence(log, se, problem.digest())


def _shown(draw: Draw) -> dict[str, Either]:
    return {name: draws for name, draws in draw.parameters.items() if not name.startswith("_")}


def _watched(problem: Problem, draw: Draw) -> list[Either]:
    """The outputs of some fitted steps."""
    steps = np.arange(_WATCHED) * (problem.fitted_steps - 1) // (_WATCHED - 1)
    return [draws[:, :, steps] for draws in draw.outputs.values()]


def about_divergences(divergent: np.ndarray) -> Iterator[Notice]:
    if share := divergent.mean():
        message = (
            f"{divergent.sum()} of {divergent.size} draws diverged, so part of the posterior may be missed. "
            "Try --set engine.acceptance=0.97."
        )
        yield Notice(
            "divergences", message, "unreliable" if share > _MOST_DIVERGENT else "warning" if share > 0.005 else "note"
        )
