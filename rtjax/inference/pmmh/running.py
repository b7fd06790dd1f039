"""The rounds of a fit, called one by one from the host.

Between them it shows progress and keeps a checkpoint. It also makes the choices that change shapes, and so cannot be
traced: the filter, its number of particles, and room for longer chains.
"""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

import rtjax
from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import to_plain
from rtjax.inference import convergence, parallel
from rtjax.inference.outcomes import on_device
from rtjax.inference.particle import memory
from rtjax.inference.particle.engine import impossible
from rtjax.inference.pmmh import results, rounds, start, tuning
from rtjax.inference.pmmh.estimator import BATCH, LONGEST_STRETCH, Estimator
from rtjax.inference.pmmh.references import Data
from rtjax.inference.pmmh.settings import PMMHSettings
from rtjax.inference.pmmh.state import Sizes, Stage, State
from rtjax.inference.stretches import Checkpoint
from rtjax.statespace.protocol import Problem

_FIRST_ROOM = 20_480  # iterations; more is made when it is needed, and compiles a little again
_CHAINS, _PICKS = 1, 2  # each has random numbers of its own


class _Saved(NamedTuple):
    particles: np.ndarray
    state: State


class Runner:
    """Call it in the precision of the fit."""

    def __init__(self, settings: PMMHSettings, problem: Problem, run: Run) -> None:
        self.settings, self.problem, self.run = settings, problem, run
        self.arrays = jax.device_get(on_device(problem))
        self.data = Data(self.arrays.dynamics, self.arrays.series, self.arrays.fitted_steps)
        self.filters = [True] * tuning.can_guide(settings, self.data) + [False] * (settings.filter != "guided")
        versions = json.dumps([rtjax.__version__, jax.__version__])
        self.checkpoints = {
            guided: Checkpoint(
                run.checkpoints, json.dumps([to_plain(settings), run.seed, guided]), self.data, lambda: versions
            )
            for guided in self.filters
        }

    def posterior(self) -> Posterior:
        settings, (sizes, estimator, state) = self.settings, self._resumed() or self._started()
        picks, draws = self._seeds(_PICKS, settings.chains, settings.draws), settings.chains * settings.draws
        while True:
            while state.clock.stage != Stage.DONE:
                sizes, state = _with_room(sizes, state)
                state = self._advanced(sizes, estimator, state)
            draw, details = results.finished(
                self.arrays,
                sizes,
                estimator,
                state,
                picks,
                lambda done: self.run.progress("Drawing trajectories", done, draws),
            )
            posterior = results.posterior(
                self.problem, draw, jax.device_get(details), settings.wanted_ess, self.run.seed
            )
            # The trajectories may mix more slowly than the parameters, which is known only now.
            least = min(posterior.diagnostics[name] for name in ("ess_bulk", "ess_tail"))
            if least >= min(settings.wanted_ess / 2, 200) or state.clock.goal >= state.clock.most:
                return posterior
            state = _judged(state, enough=False)

    def _advanced(self, sizes: Sizes, estimator: Estimator, before: State) -> State:
        if before.clock.stage == Stage.CHECK:
            held = rounds.kept(before, self.settings.draws)
            found = convergence.summary(np.asarray(held.vector, float), [np.asarray(held.tag)])
            return _judged(before, enough=bool(found) and tuning.is_enough(found, self.settings.wanted_ess))
        state = _advance(sizes, estimator, before)
        self.checkpoints[sizes.guided].save(_Saved(np.array(estimator.method.particles), state))
        if before.clock.stage == Stage.WARMUP:
            self.run.progress("Warming up", int(state.clock.done) or sizes.warmup, sizes.warmup)
        elif before.clock.stage == Stage.SAMPLING:
            self.run.progress("Sampling", int(state.clock.done), int(state.clock.goal))
        elif state.clock.stage == Stage.EVIDENCE:
            self.run.progress("Estimating the evidence", int(state.weights.size), int(state.clock.wanted_weights))
        return state

    def _started(self) -> tuple[Sizes, Estimator, State]:
        """With the guided filter, unless the bootstrap is better."""
        found = self._start(self.filters[0])
        if len(self.filters) > 1 and any(jax.device_get(tuning.against_bootstrap(*found))):
            return self._start(guided=False)
        return found

    def _start(self, guided: bool) -> tuple[Sizes, Estimator, State]:
        """The state before the warm-up. A round is taken again with more particles if it had too few."""
        settings, limits, sizes, show = self.settings, tuning.RANGES[guided], self._sizes(guided), self.run.progress
        estimator = tuning.estimator_for(settings, self.data, particles := settings.particles or limits.fewest)
        each = memory.bytes_per_particle(self.data.model, self.data.series, record=True)
        each *= parallel.workers(settings.chains) * (BATCH if guided else estimator.batch)
        memory.require_room(particles, each)
        most = settings.particles or min(limits.most, memory.most_particles(each))
        show("Finding a start", 0, start.MOST_ROUNDS)
        state = jax.device_get(tuning.begin(settings, sizes, self.data, self._seeds(_CHAINS), settings.max_iterations))
        while state.clock.stage < Stage.WARMUP:
            after = _advance(sizes, estimator.with_particles(particles), state)
            failed, excess = after.clock.stage == Stage.FAILED, after.search.variance / limits.variance
            if (failed or excess > 1) and particles < most:
                show("Choosing the number of particles", particles, most)
                # The variance falls as 1 / particles.
                factor = 8 if failed else 2 ** int(np.ceil(np.log2(min(float(excess), 8))))
                particles = min(factor * particles, most)
                continue
            if failed:
                raise impossible(self.problem, after.search.failed_at)
            state, searching = after, after.clock.stage == Stage.SEARCH
            show("Finding a start", int(state.clock.done) if searching else start.MOST_ROUNDS, start.MOST_ROUNDS)
        return sizes, estimator.with_particles(particles), state

    def _resumed(self) -> tuple[Sizes, Estimator, State] | None:
        for guided, checkpoint in self.checkpoints.items():
            if saved := checkpoint.load(lambda guided=guided: self._template(guided)):  # type: ignore[misc]
                sizes = replace(self._sizes(guided), iterations=saved.state.sampled.seed.shape[1])
                estimator = tuning.estimator_for(self.settings, self.data, int(saved.particles))
                if _is_of(saved.state, sizes, estimator):
                    return sizes, estimator, saved.state
        return None

    def _template(self, guided: bool) -> _Saved:
        seed, number = self._seeds(_CHAINS), np.int64(0)
        return _Saved(
            np.array(0), jax.eval_shape(rounds.begin, self._sizes(guided), self.data, None, seed, number, number)
        )

    def _sizes(self, guided: bool) -> Sizes:
        return tuning.sizes_for(self.settings, self.data, guided, _FIRST_ROOM, LONGEST_STRETCH)

    def _seeds(self, purpose: int, *shape: int) -> np.ndarray:
        return np.random.default_rng([self.run.seed, purpose]).integers(2**32, size=(*shape, 2), dtype=np.uint32)


def _advance(sizes: Sizes, estimator: Estimator, state: State) -> State:
    return jax.device_get(rounds.advance(sizes, estimator, state, estimator.stretch))


def _judged(state: State, *, enough: bool) -> State:
    return state._replace(clock=jax.device_get(rounds.judged(state.clock, state.weights.size, np.bool_(enough))))


def _with_room(sizes: Sizes, state: State) -> tuple[Sizes, State]:
    """For the chains' goal, and for the weights that the evidence may ask for next."""
    weights = max(state.weights.size, state.clock.wanted_weights)
    needed = min(max(state.clock.goal, 2 * weights // sizes.chains + sizes.stretch), state.clock.most)
    if needed <= sizes.iterations:
        return sizes, state
    extra = tuning.whole(int(min(4 * needed, state.clock.most))) - sizes.iterations
    sampled = jax.tree.map(lambda leaf: np.pad(leaf, [(0, 0), (0, extra), (0, 0)][: leaf.ndim]), state.sampled)
    logs: Any = np.pad(state.weights.logs, (0, sizes.chains * extra), constant_values=-np.inf)
    state = state._replace(sampled=sampled, weights=state.weights._replace(logs=logs))
    return replace(sizes, iterations=sizes.iterations + extra), state


def _is_of(state: State, sizes: Sizes, estimator: Estimator) -> bool:
    """Whether the model gives the densities that the chains hold. Its code may have changed, which no name shows."""
    held = state.positions
    if start.size_of(estimator.data.model) != held.vector.shape[1]:
        return False
    try:
        found = rounds.filtered_again(sizes, estimator, state, held, held.seed)[0].log_target
    except (TypeError, ValueError, IndexError):  # its shapes have changed
        return False
    tolerance = 1e-9 if found.dtype == np.float64 else 1e-4
    return bool(np.allclose(found, held.log_target, rtol=tolerance, atol=tolerance))
