"""The engine ``pmmh``: find a start, warm up, and sample until the chains agree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import to_plain
from rtjax.errors import Notice
from rtjax.inference import convergence
from rtjax.inference.particle.filtering import Method
from rtjax.inference.pmmh import chains, evidence, results
from rtjax.inference.pmmh.chains import SEGMENT
from rtjax.inference.pmmh.checkpoints import Checkpoint, State
from rtjax.inference.pmmh.estimator import Estimator, new_seeds
from rtjax.inference.pmmh.references import Data
from rtjax.inference.pmmh.settings import PMMHSettings
from rtjax.inference.pmmh.start import draws_counts, find_start
from rtjax.statespace.protocol import Problem

# Each stage has random numbers of its own, so a resumed run needs no generator's state.
_START, _MOVE, _ADAPT, _FINISH, _EVIDENCE = range(5)
_WARMUP_OF_COUNTS = 3  # the posterior of a count model is often a long thin ridge, which takes time to map
_AT_LIMIT = "Raise engine.max_iterations, engine.warmup or engine.particles."
_MORE = "Raise engine.ess and engine.draws."


@dataclass(frozen=True, kw_only=True)
class PMMH(PMMHSettings):
    """Exact inference and the evidence for any model that can be simulated, by MCMC on a filter's likelihood."""

    def run(self, problem: Problem, run: Run) -> Posterior:
        with jax.enable_x64(True):
            # Through NumPy, because a weakly typed scalar would compile again.
            arrays = jax.tree.map(np.asarray, Data(problem.dynamics, problem.series, problem.fitted_steps))
            plain = Estimator(jax.device_put(arrays), Method(2, self.resampling, self.ess_threshold))
            checkpoint = Checkpoint(run.checkpoints, [to_plain(self), run.seed], arrays)
            state, counts = checkpoint.load(), draws_counts(plain.data)
            engine = replace(self, warmup=_WARMUP_OF_COUNTS * self.warmup) if counts else self
            if state is None or not _is_of(state, plain):
                state = self._begin(plain, problem, run)
                checkpoint.save(state)
            estimator = _estimator(plain, state)
            state = engine._warm_up(estimator, state, run, checkpoint, counts)
            for sampled, cut_short in engine._sample(estimator, state, run, checkpoint):
                rng, advice = np.random.default_rng([run.seed, _FINISH]), _AT_LIMIT if cut_short else _MORE
                posterior = results.posterior(problem, estimator, sampled, self.draws, advice, rng, run.progress)
                # The trajectories may mix more slowly than the parameters, which is known only now.
                least = min(posterior.diagnostics[name] for name in ("ess_bulk", "ess_tail"))
                if least >= min(self._wanted / 2, 200):
                    break
            posterior = self._with_evidence(posterior, problem, estimator, sampled, run)
        if cut_short and not {"not-converged", "few-draws"} & {notice.code for notice in posterior.notices}:
            message = (
                "The chains reached max_iterations before all their targets, with an effective sample size of "
                f"{posterior.diagnostics['ess_bulk']:.0f} where {self._wanted:.0f} was wanted. {_AT_LIMIT}"
            )
            return posterior.noting(Notice("few-draws", message))
        return posterior

    def _with_evidence(
        self, posterior: Posterior, problem: Problem, estimator: Estimator, state: State, run: Run
    ) -> Posterior:
        assert state.moves is not None
        rng, most = np.random.default_rng([run.seed, _EVIDENCE]), self.chains * self.max_iterations
        logs = evidence.log_weights(estimator, state.proposals.mixture, state.moves, most, rng)
        found = evidence.assess(logs, problem.digest())
        posterior = replace(posterior, evidence=found.evidence, diagnostics=posterior.diagnostics | found.diagnostics)
        return posterior.noting(*found.notices)

    @property
    def _wanted(self) -> float:
        return self.ess or min(400, 0.4 * self.chains * self.draws)

    @property
    def _warmup_segments(self) -> int:
        return -(-self.warmup // SEGMENT)

    def _begin(self, plain: Estimator, problem: Problem, run: Run) -> State:
        rng = np.random.default_rng([run.seed, _START])
        estimator, mixture, points, variance = find_start(self, plain, problem, rng, run.progress)
        vectors, seeds = points[rng.integers(len(points), size=self.chains)], new_seeds(rng, self.chains)
        positions = chains.Position(vectors, seeds, estimator.all(vectors, seeds).log_target)
        proposals = chains.Proposals(mixture, 0.8, False)
        return State(estimator.method.particles, estimator.references, variance, proposals, positions)

    def _warm_up(self, estimator: Estimator, state: State, run: Run, checkpoint: Checkpoint, tails: bool) -> State:
        """The only stage in which the proposals change. Without parameters there is nothing to tune, so it is brief."""
        while state.segments < self._warmup_segments:
            state, moves = _advance(estimator, state, run)
            rng = np.random.default_rng([run.seed, _ADAPT, state.segments])
            proposals = chains.adapt(state.proposals, moves, rng)
            if tails and moves.proposed.size:
                proposals = proposals._replace(mixture=proposals.mixture.with_tails())
            state = state._replace(proposals=proposals)
            if state.segments == self._warmup_segments or not moves.proposed.size:
                state = state._replace(segments=self._warmup_segments, moves=None)
            checkpoint.save(state)
            run.progress("Warming up", state.segments * SEGMENT, self._warmup_segments * SEGMENT)
        return state

    def _sample(
        self, estimator: Estimator, state: State, run: Run, checkpoint: Checkpoint
    ) -> Iterator[tuple[State, bool]]:
        """Each state at which the run could stop, and whether it must, short of its targets.

        The checks come at lengths that grow by a quarter, so the moment of stopping says little about the draws.
        """
        goal, most = -(-self.draws // SEGMENT), -(-self.max_iterations // SEGMENT)
        while True:
            while (done := state.segments - self._warmup_segments) < goal:
                state = _advance(estimator, state, run)[0]
                checkpoint.save(state)
                run.progress("Sampling", (done + 1) * SEGMENT, goal * SEGMENT)
            if done == goal and ((enough := self._is_enough(state)) or done == most):  # a resumed run may be beyond it
                yield state, not enough
            if goal == most:
                return
            goal = min(goal + -(-goal // 4), most)

    def _is_enough(self, state: State) -> bool:
        assert state.moves is not None
        held = chains.at(state.moves, results.kept(state.moves, self.draws))
        found = convergence.summary(held.vector, [held.tag])
        return (
            found["ess_bulk"] >= self._wanted
            and found["ess_tail"] >= min(0.7 * self._wanted, 400)
            and found["rhat"] < 1.02
            and found.get("multivariate_psrf", 1.0) < 1.03
        )


def _advance(estimator: Estimator, state: State, run: Run) -> tuple[State, chains.Moves]:
    new = chains.advance(estimator, state.proposals, state.positions, [run.seed, _MOVE, state.segments])
    moves = chains.joined(state.moves, new)
    return state._replace(positions=chains.at(new, -1), segments=state.segments + 1, moves=moves), moves


def _estimator(plain: Estimator, state: State) -> Estimator:
    return replace(plain.with_particles(state.particles), references=state.references)


def _is_of(state: State, plain: Estimator) -> bool:
    """Whether the model gives the densities that the chains hold. Its code may have changed, which no hash shows."""
    try:
        found = _estimator(plain, state).all(state.positions.vector, state.positions.seed).log_target
    except (TypeError, ValueError, IndexError):  # its shapes have changed
        return False
    return bool(np.allclose(found, state.positions.log_target, rtol=1e-9, atol=1e-9))
