"""The engine ``kdpf``: independent replicates of the filter, whose agreement is the check on each of them."""

from dataclasses import dataclass
from typing import Annotated, Literal

import jax
import numpy as np
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Count, Probability, Settings, setting
from rtjax.errors import InputError
from rtjax.inference import parallel, weights
from rtjax.inference.kdpf import checks
from rtjax.inference.kdpf.kernel import Method
from rtjax.inference.kdpf.smoothing import replicate
from rtjax.inference.particle import memory
from rtjax.inference.particle.engine import Resampling
from rtjax.statespace import sites
from rtjax.statespace.drawing import rehearse
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem

_NO_EVIDENCE = "kdpf moves the static parameters as it goes, which biases its likelihood; use the engine pmmh"


@dataclass(frozen=True, kw_only=True)
class KDPF(Settings):
    """An auxiliary particle filter that learns a few static parameters in the same pass, with fixed-lag smoothing."""

    particles: Annotated[int, Field(ge=10)] = setting(20_000, help="Particles in each replicate.")
    chains: Annotated[int, Field(ge=1, le=1000)] = setting(4, help="Independent replicates of the filter, pooled.")
    draws: Count = setting(500, help="Draws kept from each replicate, and at most one for each particle.")
    lag: Annotated[int, Field(ge=0)] = setting(28, help="Days of later data that each day's estimate uses.")
    discount: Annotated[float, Field(ge=0.5, le=1)] = setting(
        0.99, help="Liu and West's discount. Lower values move the static parameters more; 1 never moves them."
    )
    ess_threshold: Probability = setting(0.8, help="Resample when the effective share of particles is below this.")
    resampling: Resampling = setting("systematic", help="systematic, or multinomial as in the paper.")
    look_ahead: Literal["mean", "draw", "none"] = setting(
        "mean", help="First-stage weights: from a step without noise, from a random one as in the paper, or none."
    )

    def run(self, problem: Problem, run: Run) -> Posterior:
        rng = np.random.default_rng(run.seed)
        method = Method(self.discount, self.ess_threshold, self.particles, self.resampling, self.look_ahead)
        draws, replicates = min(self.draws, self.particles), []
        with jax.enable_x64(True):
            _require_continuous(problem)
            memory.require_room(self.particles, self._bytes_per_particle(problem) * parallel.workers(self.chains))
            seeds = list(rng.integers(2**32, size=(self.chains, 2)))
            run.progress("Filtering", 0, self.chains)
            for one in parallel.spread(lambda seed: replicate(problem, method, self.lag, draws, seed), seeds):
                replicates.append(one)
                run.progress("Filtering", len(replicates), self.chains)
            pooled = jax.tree.map(lambda *leaves: np.stack(leaves), *replicates)
            predicted = {name: predict(distribution, rng) for name, distribution in pooled.observed.items()}

        fitted = {name: values[:, :, : problem.fitted_steps] for name, values in pooled.outputs.items()}
        static = {name: values[:, :, None] for name, values in pooled.parameters.items() if values.size}
        errors = checks.monte_carlo_errors(fitted | static, self.particles)
        latest = checks.monte_carlo_errors({name: own[:, :, -1:] for name, own in fitted.items()}, self.particles)
        logs = pooled.log_likelihood
        diagnostics = {
            "log_likelihood": weights.log_mean(logs)[0],
            "log_likelihood_sd": float(logs.std(ddof=1)) if len(logs) > 1 else None,
            "least_ess": float(pooled.health.ess.min()),
            "least_effective_ancestors": float(pooled.health.effective_ancestors.sum(axis=0).min()),
        }
        return problem.posterior(
            pooled.outputs | predicted,
            parameters=pooled.parameters,
            tables={"filter_steps": checks.by_step(problem, pooled.health), "monte_carlo_error": errors},
            scored=scored(problem, pooled.observed),
            evidence=_NO_EVIDENCE,
            diagnostics=diagnostics,
            notices=(*checks.degeneracy(problem, pooled.health), *checks.disagreement(errors, latest, logs)),
        )

    def _bytes_per_particle(self, problem: Problem) -> int:
        """A bootstrap filter's, twice for the look ahead, and the outputs of the steps that wait for the lag."""
        model, days = jax.tree.map(np.asarray, problem.dynamics), problem.days[: problem.fitted_steps]
        params = rehearse(model.prior)[0].value
        inputs = jax.tree.map(lambda leaf: leaf[0], problem.series.inputs)
        outputs = rehearse(model.transition, params, rehearse(model.initial, params)[0].value, inputs)[0].outputs
        waiting = int(np.sum(days > days[-1] - self.lag)) + 2
        return 2 * memory.bytes_per_particle(model, problem.series, record=False) + waiting * (
            memory.size_of(outputs) + 64
        )


def _require_continuous(problem: Problem) -> None:
    def check() -> None:
        for name, site in sites.call(problem.dynamics.prior, draw=sites.placeholder).sites.items():
            if site.distribution.support.is_discrete:
                raise InputError(f"kdpf cannot move the discrete parameter {name!r}. Use the engine particle.")

    jax.eval_shape(check)
