"""The engine ``particle``: independent bootstrap filters, whose agreement is the check on each of them."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import jax
import numpy as np
from jaxtyping import Int
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.core import devices
from rtjax.core.settings import Count, Probability, Settings, setting
from rtjax.errors import InferenceError, Notice
from rtjax.inference import parallel, weights
from rtjax.inference.particle import memory
from rtjax.inference.particle.filtering import Method, run_filter
from rtjax.inference.particle.statics import without_statics
from rtjax.inference.particle.trajectories import draw_trajectories, with_predictions
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.pointwise import scored
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel

Resampling = Literal["systematic", "multinomial"]

_FEW_PATHS, _TOO_FEW_PATHS = 100, 25
_LARGEST_SD = 1.5  # beyond it a few filters say little about the mean of their likelihoods


@dataclass(frozen=True, kw_only=True)
class Particle(Settings):
    """A bootstrap particle filter, for any model with few static parameters, or with all of them held fixed."""

    particles: Annotated[int, Field(ge=2)] = setting(10_000, help="Particles in each filter.")
    chains: Annotated[int, Field(ge=1, le=1000)] = setting(8, help="Independent filters.")
    draws: Annotated[Count, Field(le=100_000)] = setting(250, help="Trajectories drawn from each filter.")
    resampling: Resampling = setting("systematic", help="systematic or multinomial.")
    ess_threshold: Probability = setting(0.5, help="Resample when the effective share of particles is below this.")
    parameters: dict[str, float | list[float]] | None = setting(
        None, help="Values at which to hold static parameters. Each particle draws the others.", example="{scale=0.7}"
    )

    def run(self, problem: Problem, run: Run) -> Posterior:
        rng = np.random.default_rng(run.seed)
        with jax.enable_x64(True):
            dynamics, series, steps = jax.tree.map(np.asarray, (problem.dynamics, problem.series, problem.fitted_steps))
            model = without_statics(dynamics, self.parameters or {})
            each = memory.bytes_per_particle(model, series, record=True)
            memory.require_room(self.particles, each * parallel.workers(self.chains))
            sharding = parallel.particle_sharding(self.particles) if self.chains < len(devices.available()) else None
            method = Method(self.particles, self.resampling, self.ess_threshold, sharding)

            def one(seed: np.ndarray) -> Any:
                return jax.device_get(smooth(model, series, steps, seed, method, np.zeros(self.draws)))

            seeds = list(rng.integers(2**32, size=(self.chains, 2), dtype=np.uint32))
            results = []
            for result in map(one, seeds) if sharding else parallel.spread(one, seeds):
                results.append(result)
                run.progress("Filtering", len(results), self.chains)
            filtered, drawn = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
            if np.any(filtered.failed_at >= 0):
                raise impossible(problem, filtered.failed_at[filtered.failed_at >= 0].min())
            outputs = with_predictions(drawn, len(problem.days), rng)

        logs = filtered.log_likelihood
        paths = _effective_paths(drawn.forebears[:, :, 0])
        sd = float(np.std(logs, ddof=1)) if self.chains > 1 else None
        log_mean = weights.log_mean(logs)[0]
        diagnostics = {
            "log_likelihood": log_mean,
            "log_likelihood_sd": sd,
            "least_ess": float(filtered.least_ess.min()),
            "effective_paths": paths,
        }
        return problem.posterior(
            outputs,
            parameters={name: draws for name, draws in drawn.parameters.items() if name not in model.copies},
            scored=scored(problem, drawn.observed),
            diagnostics=diagnostics,
            evidence=self._evidence(problem, logs, log_mean, sd),
            notices=_notices(paths, sd),
        )

    def _evidence(self, problem: Problem, logs: np.ndarray, log_mean: float, sd: float | None) -> Evidence | str:
        if self.parameters:
            return "parameters were held fixed, and a likelihood at one point is not an evidence; use the engine pmmh"
        if sd is None or self.chains < 4:
            return "the evidence needs at least 4 filters for its error; raise engine.chains"
        if sd > _LARGEST_SD:
            return "the filters disagree too much about the evidence; raise engine.particles, or use the engine pmmh"
        # A few filters rarely show the long upper tail of their likelihoods, so a lognormal one is allowed for.
        variance = max(np.var(np.exp(logs - log_mean), ddof=1), np.expm1(sd**2))
        return Evidence(log_mean, float(np.sqrt(variance / self.chains)), problem.digest())


@parallel.kernel
def smooth(
    model: StateSpaceModel, series: Series, steps: Int[Either, ""], seed: jax.Array, method: Method, slots: Any
) -> Any:
    """One filter of a model without static sites, and as many trajectories as there are ``slots``."""
    filter_key, draw_key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    params = sites.call(model.prior, draw=sites.placeholder).value
    filtered = run_filter(model, series, params, filter_key, method, steps=steps, record=True)
    drawn = draw_trajectories(model, series, steps, params, filtered, draw_key, len(slots))
    return filtered._replace(genealogy=None, weights=None), drawn  # type: ignore[arg-type]


def impossible(problem: Problem, step: int) -> InferenceError:
    """The error for a step at which every weight is zero."""
    return InferenceError(
        f"No particle can explain the data of {problem.calendar.label(problem.days[step])}: every weight is zero, so "
        "the log likelihood is -inf. Check that row and the model's settings, or raise engine.particles."
    )


def _effective_paths(forebears: np.ndarray) -> float:
    """How many independent draws those of the first day are worth, given how many share a forebear."""
    shares = np.concatenate([np.unique(own, return_counts=True)[1] for own in forebears]) / forebears.size
    return float(1 / np.sum(shares**2))


def _notices(paths: float, sd: float | None) -> tuple[Notice, ...]:
    fix = "Raise engine.particles, or use the engine pmmh."
    notices = []
    if paths < _FEW_PATHS:
        message = f"The earliest estimates, and any static parameters, rest on about {paths:.0f} distinct paths. {fix}"
        notices.append(Notice("few-paths", message, "unreliable" if paths < _TOO_FEW_PATHS else "warning"))
    if sd is not None and sd > _LARGEST_SD:
        message = f"The filters' log likelihoods have a standard deviation of {sd:.1f}, so they lose the data. {fix}"
        notices.append(Notice("filters-disagree", message, "unreliable" if sd > 2 * _LARGEST_SD else "warning"))
    return tuple(notices)
