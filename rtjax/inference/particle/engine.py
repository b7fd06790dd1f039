"""The engine ``particle``: independent bootstrap filters, whose agreement is the check on each of them."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import LIKELIHOOD_STEPS, Evidence, Posterior
from rtjax.core import devices
from rtjax.core.settings import Count, Probability, Settings, setting
from rtjax.errors import InferenceError, Notice
from rtjax.inference import importance, parallel, stretches
from rtjax.inference.outcomes import Draw, Outcome, on_device
from rtjax.inference.particle import memory, rounding
from rtjax.inference.particle.filtering import Judged, Method, run_filter
from rtjax.inference.particle.rounding import Precision, Rounding
from rtjax.inference.particle.statics import WithoutStatics, without_statics
from rtjax.inference.particle.steps import by_step
from rtjax.inference.particle.trajectories import draw_lineages, posterior_of, replay
from rtjax.statespace import randomness
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import Problem, Series

Resampling = Literal["systematic", "multinomial"]

_FEW_PATHS, _TOO_FEW_PATHS = 100, 25
_LARGEST_SD = 1.5  # beyond it a few filters say little about the mean of their likelihoods
_UNRELIABLE_SD = 3.0
_FEWEST_FILTERS = 4  # for the error of the evidence


class Given(NamedTuple):
    model: WithoutStatics
    series: Series
    steps: Any
    method: Method
    slots: Any
    """As many as there are to be draws."""


class Health(NamedTuple):
    log_likelihood: Float[Array, "*chain"]
    failed_at: Int[Array, "*chain"]
    least_ess: Float[Array, "*chain"]
    kinship: Float[Array, "*chain"]
    """The chance that two of the filter's draws have the same forebear on the first day."""
    steps: Judged


class Details(NamedTuple):
    filters: Health
    log_likelihood: Float[Array, ""]
    sd: Float[Array, ""]
    """Of the filters' log likelihoods; 0 if there is only one."""
    paths: Float[Array, ""]
    """How many independent draws those of the first day are worth."""
    allowed: Bool[Array, ""]
    rounding: Rounding | None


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
    precision: Precision = rounding.precision_setting()

    @rounding.exact_products
    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        """The whole fit as a pure function, in JAX's current precision."""
        seeds = jax.random.bits(key, (self.chains, 2), "uint32")
        given = self._given(problem, None)
        return self._outcome(problem, given, *parallel.each(partial(smooth, given), seeds))

    def run(self, problem: Problem, run: Run) -> Posterior:
        with rounding.using(self.precision, problem):
            sharding = parallel.particle_sharding(self.particles) if self.chains < len(devices.available()) else None
            arrays = jax.device_get(on_device(problem))
            given = self._given(arrays, sharding)
            each = memory.bytes_per_particle(given.model, given.series, record=True)
            memory.require_room(self.particles, each * parallel.workers(self.chains))
            seeds = np.random.default_rng([run.seed, 1]).integers(2**32, size=(self.chains, 2), dtype=np.uint32)
            found = stretches.independent("Filtering", smooth, given, seeds, run, in_threads=not sharding)
            outcome = jax.device_get(self._outcome(arrays, given, *found))
        return self.posterior(problem, outcome, run.seed)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        """On the host: the draws and diagnostics of ``fit``'s outcome, and the words for each check that failed."""
        details: Details = outcome.details
        filters, paths, sd = details.filters, float(details.paths), float(details.sd)
        if not details.allowed:
            without_statics(problem.dynamics, self.parameters or {})
        rounding.refuse(problem, details.rounding)
        if np.any(filters.failed_at >= 0):
            raise impossible(problem, filters.failed_at[filters.failed_at >= 0].min())
        diagnostics = {
            "log_likelihood": float(details.log_likelihood),
            "log_likelihood_sd": sd if self.chains > 1 else None,
            "least_ess": float(filters.least_ess.min()),
            "effective_paths": paths,
        }
        evidence, notices = self._evidence(problem, details), _notices(paths, sd)
        found: dict[str, Any] = {
            "diagnostics": diagnostics,
            "tables": {LIKELIHOOD_STEPS: by_step(problem, filters.steps)},
        }
        return posterior_of(problem, outcome.draw, seed, evidence=evidence, notices=notices, **found)

    def _given(self, problem: Problem, sharding: jax.sharding.Sharding | None) -> Given:
        method = Method(self.particles, self.resampling, self.ess_threshold, sharding)
        model = without_statics(problem.dynamics, self.parameters or {})
        return Given(model, problem.series, problem.fitted_steps, method, np.zeros(self.draws))

    def _outcome(self, problem: Problem, given: Given, draw: Draw, filters: Health) -> Outcome:
        return Outcome(draw, *_checked(given.model, filters, rounding.measure(problem, draw)))

    def _evidence(self, problem: Problem, details: Details) -> Evidence | str:
        if self.parameters:
            return "parameters were held fixed, and a likelihood at one point is not an evidence; use the engine pmmh"
        if self.chains < _FEWEST_FILTERS:
            return f"the evidence needs at least {_FEWEST_FILTERS} filters for its error; raise engine.chains"
        if details.sd > _LARGEST_SD:
            return "the filters disagree too much about the evidence; raise engine.particles, or use the engine pmmh"
        # A few filters rarely show the long upper tail of their likelihoods, so a lognormal one is allowed for.
        ratios = np.exp(details.filters.log_likelihood - details.log_likelihood)
        variance = np.maximum(np.var(ratios, ddof=1), np.expm1(details.sd**2))
        return Evidence(float(details.log_likelihood), float(np.sqrt(variance / self.chains)), problem.digest())


@parallel.kernel
def smooth(given: Given, seed: jax.Array) -> tuple[Draw, Health]:
    """One filter, and its trajectories."""
    (model, series, steps, method, slots), keys = given, randomness.branches(randomness.key_from(seed), (3,))
    series = jax.tree.map(jnp.asarray, series)
    filtered = run_filter(model, series, None, keys[0], method, steps=steps, record=True, judge=True)
    lineages, futures = draw_lineages(filtered, keys[1], len(slots)), randomness.branches(keys[2], (len(slots),))
    drawn = jax.vmap(partial(replay, model, series, steps, None))(lineages, futures)
    shares = jnp.zeros(method.particles).at[lineages.forebear].add(1 / len(slots))
    parameters = {name: draws for name, draws in drawn.parameters.items() if name not in model.copies}
    return drawn._replace(parameters=parameters), Health(
        *filtered[:3], jnp.sum(shares**2), cast(Judged, filtered.steps)
    )


@parallel.kernel
def _checked(model: WithoutStatics, filters: Health, lost: Rounding | None) -> tuple[jax.Array, jax.Array, Details]:
    """The log evidence, whether the fit is reliable, and the details."""
    logs, count = filters.log_likelihood, len(filters.log_likelihood)
    sd = jnp.std(logs, ddof=1) if count > 1 else jnp.zeros(())
    details = Details(
        filters, importance.log_mean(logs)[0], sd, count**2 / filters.kinship.sum(), model.allows_held(), lost
    )
    usable = details.allowed & (filters.failed_at < 0).all() & rounding.is_harmless(lost)
    has_evidence = usable & (sd <= _LARGEST_SD) & (count >= _FEWEST_FILTERS and not model.held)
    reliable = usable & (details.paths >= _TOO_FEW_PATHS) & (sd <= _UNRELIABLE_SD)
    return jnp.where(has_evidence, details.log_likelihood, jnp.nan), reliable, details


def impossible(problem: Problem, step: Int[Either, ""]) -> InferenceError:
    """The error for a step at which every weight is zero."""
    return InferenceError(
        f"No particle can explain the data of {problem.calendar.label(problem.days[step])}: every weight is zero, so "
        "the log likelihood is -inf. Check that row and the model's settings, or raise engine.particles."
    )


def _notices(paths: float, sd: float) -> tuple[Notice, ...]:
    fix = "Raise engine.particles, or use the engine pmmh."
    notices = []
    if paths < _FEW_PATHS:
        message = f"The earliest estimates, and any static parameters, rest on about {paths:.0f} distinct paths. {fix}"
        notices.append(Notice("few-paths", message, "unreliable" if paths < _TOO_FEW_PATHS else "warning"))
    if sd > _LARGEST_SD:
        message = f"The filters' log likelihoods have a standard deviation of {sd:.1f}, so they lose the data. {fix}"
        notices.append(Notice("filters-disagree", message, "unreliable" if sd > _UNRELIABLE_SD else "warning"))
    return tuple(notices)
