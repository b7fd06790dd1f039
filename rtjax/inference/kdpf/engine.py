"""The engine ``kdpf``: independent replicates of the filter, whose agreement is the check on each of them."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Count, Probability, Settings, setting
from rtjax.errors import InputError
from rtjax.inference import importance, parallel, stretches
from rtjax.inference.kdpf import checks
from rtjax.inference.kdpf.kernel import Method
from rtjax.inference.kdpf.smoothing import Given, Health, Replicate, replicate
from rtjax.inference.outcomes import Draw, Outcome, on_device
from rtjax.inference.particle import memory, rounding
from rtjax.inference.particle.engine import Resampling, impossible
from rtjax.inference.particle.rounding import Precision, Rounding
from rtjax.inference.particle.trajectories import posterior_of
from rtjax.statespace import sites
from rtjax.statespace.drawing import rehearse
from rtjax.statespace.protocol import Problem, padded_length

_NO_EVIDENCE = "kdpf moves the static parameters as it goes, which biases its likelihood; use the engine pmmh"


class Details(NamedTuple):
    replicates: Replicate
    log_likelihood: jax.Array
    rounding: Rounding | None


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
    precision: Precision = rounding.precision_setting()

    @rounding.exact_products
    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        """The whole fit as a pure function, in JAX's current precision."""
        _require_continuous(problem)
        seeds, given = jax.random.bits(key, (self.chains, 2), "uint32"), self._given(problem, least_gap=1)
        return _outcome(problem, *parallel.each(partial(replicate, given), seeds))

    def run(self, problem: Problem, run: Run) -> Posterior:
        with rounding.using(self.precision):
            _require_continuous(problem)
            rounding.require_small(problem)
            arrays = jax.device_get(on_device(problem, padded_length(problem.length)))
            given = self._given(arrays, max(int(np.diff(problem.days).min(initial=self.lag)), 1))
            memory.require_room(self.particles, _bytes_per_particle(given) * parallel.workers(self.chains))
            seeds = np.random.default_rng([run.seed, 1]).integers(2**32, size=(self.chains, 2), dtype=np.uint32)
            found = stretches.independent("Filtering", replicate, given, seeds, run)
            outcome = jax.device_get(_outcome(arrays, *found))
        return self.posterior(problem, outcome, run.seed)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        """On the host: the draws and tables of ``fit``'s outcome, and the words for each check that failed."""
        (health, logs, failed_at), draw, steps = outcome.details.replicates, outcome.draw, problem.fitted_steps
        rounding.refuse(problem, outcome.details.rounding)
        if np.any(failed_at >= 0):
            raise impossible(problem, failed_at[failed_at >= 0].min())
        health = Health(*(np.asarray(values[:, :steps], float) for values in health))
        fitted = {name: values[:, :, :steps] for name, values in draw.outputs.items()}
        static = {name: values[:, :, None] for name, values in draw.parameters.items() if values.size}
        errors = checks.monte_carlo_errors(fitted | static, self.particles)
        latest = checks.monte_carlo_errors({name: own[:, :, -1:] for name, own in fitted.items()}, self.particles)
        diagnostics = {
            "log_likelihood": float(outcome.details.log_likelihood),
            "log_likelihood_sd": float(logs.std(ddof=1)) if len(logs) > 1 else None,
            "least_ess": float(health.ess.min()),
            "least_effective_ancestors": float(health.effective_ancestors.sum(axis=0).min()),
        }
        return posterior_of(
            problem,
            draw,
            seed,
            tables={"filter_steps": checks.by_step(problem, health), "monte_carlo_error": errors},
            evidence=_NO_EVIDENCE,
            diagnostics=diagnostics,
            notices=(*checks.degeneracy(problem, health), *checks.disagreement(errors, latest, logs)),
        )

    def _given(self, problem: Problem, least_gap: int) -> Given:
        """Steps are at least ``least_gap`` days apart, which bounds how many wait for the lag."""
        method = Method(self.discount, self.ess_threshold, self.particles, self.resampling, self.look_ahead)
        waiting = min(-(-self.lag // least_gap) + 1, problem.length)
        lag = np.int32(min(self.lag, 2**30))
        return Given(problem, method, lag, np.zeros((waiting, min(self.draws, self.particles))))


def _outcome(problem: Problem, draw: Draw, replicates: Replicate) -> Outcome:
    return Outcome(draw, *_checked(problem.fitted_steps, replicates, rounding.measure(problem, draw)))


@parallel.kernel
def _checked(steps: jax.Array, replicates: Replicate, lost: Rounding | None) -> tuple[jax.Array, jax.Array, Details]:
    """No log evidence, whether the fit is reliable, and the details."""
    worth = replicates.health.effective_ancestors.sum(axis=0)
    enough = jnp.all(worth >= checks.TOO_FEW, where=jnp.arange(len(worth)) < steps)
    reliable = enough & (replicates.failed_at < 0).all() & rounding.is_harmless(lost)
    return jnp.full((), jnp.nan), reliable, Details(replicates, importance.log_mean(replicates.log_likelihood)[0], lost)


def _bytes_per_particle(given: Given) -> int:
    """A bootstrap filter's, twice for the look ahead, and the outputs of the steps that wait for the lag."""
    model, series = given.problem.dynamics, given.problem.series
    params, inputs = rehearse(model.prior)[0].value, jax.tree.map(lambda leaf: leaf[0], series.inputs)
    outputs = rehearse(model.transition, params, rehearse(model.initial, params)[0].value, inputs)[0].outputs
    waiting = (len(given.slots) + 1) * (memory.size_of(outputs) + 64)
    return 2 * memory.bytes_per_particle(model, series, record=False) + waiting


def _require_continuous(problem: Problem) -> None:
    def check() -> None:
        for name, site in sites.call(problem.dynamics.prior, draw=sites.placeholder).sites.items():
            if site.distribution.support.is_discrete:
                raise InputError(f"kdpf cannot move the discrete parameter {name!r}. Use the engine particle.")

    jax.eval_shape(check)
