"""The engine ``pmmh``: find a start, warm up, and sample until the chains agree."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.inference import mixing, parallel
from rtjax.inference.outcomes import Outcome
from rtjax.inference.particle import rounding
from rtjax.inference.pmmh import results, rounds, tuning
from rtjax.inference.pmmh.chains import SEGMENT
from rtjax.inference.pmmh.estimator import new_seeds
from rtjax.inference.pmmh.references import Data
from rtjax.inference.pmmh.running import Runner
from rtjax.inference.pmmh.settings import PMMHSettings
from rtjax.inference.pmmh.state import Clock, Stage, State
from rtjax.statespace.protocol import Problem

_ITERATIONS_A_DRAW = 8  # at most, in the pure form: all problems of a stack wait for the slowest


@dataclass(frozen=True, kw_only=True)
class PMMH(PMMHSettings):
    """Exact inference and the evidence for any model that can be simulated, by MCMC on a filter's likelihood."""

    @rounding.exact_products
    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        """The whole fit as a pure function, in JAX's current precision. It keeps to one filter, of a fixed size."""
        return _fit(_Static(self), key, problem)

    def is_cut_short(self, outcome: Outcome) -> bool:
        """Whether ``fit`` spent its budget before it reached its targets, so that ``run`` would do better."""
        return bool(outcome.details.clock.cut_short)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        """On the host: the draws and tables of ``fit``'s outcome, and the words for each check that failed."""
        return results.posterior(problem, outcome.draw, outcome.details, self.wanted_ess, seed)

    def run(self, problem: Problem, run: Run) -> Posterior:
        with rounding.using(self.precision, problem):
            return Runner(self, problem, run).posterior()


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    settings: PMMHSettings


@parallel.kernel
def _fit(static: _Static, key: jax.Array, problem: Problem) -> Outcome:
    settings, data = static.settings, Data(problem.dynamics, problem.series, problem.fitted_steps)
    guided, most = tuning.can_guide(settings, data), min(settings.max_iterations, _ITERATIONS_A_DRAW * settings.draws)
    estimator = tuning.estimator_for(settings, data, settings.particles or tuning.RANGES[guided].fixed)
    sizes, (for_chains, for_picks) = tuning.sizes_for(settings, data, guided, most, SEGMENT), jax.random.split(key)

    def judge(clock: Clock, state: State) -> Clock:
        held = rounds.kept(state, settings.draws)
        enough = tuning.is_enough(mixing.summary([held.vector], [held.tag]), settings.wanted_ess)
        return rounds.judged(clock, state.weights.size, enough)

    def advance(state: State) -> State:
        state = rounds.advance(sizes, estimator, state, SEGMENT)
        due = state.clock.stage == Stage.CHECK
        return state._replace(clock=parallel.when(due, lambda clock: judge(clock, state), state.clock))

    state = tuning.begin(settings, sizes, data, jax.random.bits(for_chains, (2,), "uint32"), most)
    state = jax.lax.while_loop(lambda state: state.clock.stage < Stage.DONE, advance, state)
    draw, details = results.finished(
        problem, sizes, estimator, state, new_seeds(for_picks, settings.chains, settings.draws)
    )
    if guided and settings.filter == "auto":
        details = details._replace(misses_a_mode=tuning.against_bootstrap(sizes, estimator, state).misses_a_mode)
    return results.outcome(problem, draw, jax.tree.map(jnp.asarray, details))
