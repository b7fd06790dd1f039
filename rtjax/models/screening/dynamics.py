"""The screening model's four functions. The state holds the size of each day's cohort, and never individuals."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree
from rtjax.models import branching
from rtjax.models.counts import Binomial
from rtjax.models.screening.process import Process
from rtjax.statespace.arrays import Either, lengthened
from rtjax.statespace.protocol import EFFECT, SEARCH, History

AMPLITUDE_SD = 0.3
SEED_SD = 2.0
PAST_SD = 2.0

_SEED_IMPORTS = 3.0  # the level that imports sustain at an Rt of two thirds
_NOBODY = 1e-3  # keeps logarithms finite when nobody is infected


class Weights(NamedTuple):
    """What one infected person adds to a sum, by when they were infected."""

    recent: Any  # (memory,): 0, 1, ... days ago
    older: Any  # before those days, but since the model's first seeds
    past: Any  # before the seeds


class SurveyDay(NamedTuple):
    row: Weights
    """Gives the expected true positives of the day's row: for each test, or in all if the design is uniform."""
    tested: Any
    past_positive: Any  # the share of people infected before the seeds who would test positive today


class State(NamedTuple):
    process: Either
    infections: History
    older: History  # the sum of the cohorts that have left ``infections``


class Parameters(NamedTuple):
    amplitude: Either
    imports: Either
    seed: Either
    past: Either


@pytree
@dataclass(frozen=True)
class Dynamics:
    process: Process
    amplitude: Any
    generation_time: Any  # (day,), from day 1
    imports: Any
    population: Any
    seeded: Any  # (memory,): 1 for the cohorts that the first state holds
    past_infected: Any  # None if people infected long ago cannot show in the data
    positive: Any  # (memory + 1,): the share positive by age, and then for all older cohorts
    false_positive: Any
    uniform: bool = field(metadata={"static": True})
    smooth: bool = field(default=False, metadata={"static": True})

    @property
    def memory(self) -> tuple[int, ...]:
        """The cohorts that are kept apart, and the days of the generation time."""
        return len(self.seeded), len(self.generation_time)

    def with_memory(self, memory: Sequence[int]) -> "Dynamics":
        """The same model with a longer memory. The further cohorts count as the older ones did."""
        return replace(
            self,
            generation_time=lengthened(self.generation_time, memory[1]),
            seeded=lengthened(self.seeded, memory[0]),
            positive=lengthened(self.positive, memory[0] + 1, self.positive[-1]),
        )

    def inputs_with_memory(self, days: SurveyDay, memory: Sequence[int]) -> SurveyDay:
        further = np.repeat(days.row.older[:, None], memory[0] - len(self.seeded), axis=1)
        return days._replace(row=days.row._replace(recent=np.hstack([days.row.recent, further])))

    def relaxed(self) -> "Dynamics":
        """The same model with a continuous stand-in for the Poisson infections."""
        return replace(self, smooth=True)

    def prior(self) -> Parameters:
        amplitude = numpyro.sample("rt_amplitude", dist.LogNormal(jnp.log(self.amplitude), AMPLITUDE_SD))
        imports = numpyro.sample("imports", dist.Exponential(1 / self.imports))
        seeds = dist.LogNormal(jnp.log(_SEED_IMPORTS * self.imports), SEED_SD)
        seed, past = numpyro.sample("seed_infections", seeds, infer=EFFECT), 0.0
        if self.past_infected is not None:
            # Not an effect: it trades off against the first infections along a curve, which no Gaussian follows.
            # And a wave just before the data is a second peak that could explain a standing seroprevalence.
            odds = dist.Normal(jax.scipy.special.logit(self.past_infected), PAST_SD)
            share = jax.nn.sigmoid(numpyro.sample("_past_log_odds", odds, infer=SEARCH))
            past = self.population * numpyro.deterministic("past_infected", share)
        return Parameters(amplitude, imports, seed, past)

    def initial(self, params: Parameters) -> State:
        infections = History(params.seed * (self.seeded + 1e-9))
        return State(self.process.start("rt_start"), infections, History(jnp.full(1, _NOBODY)))

    def transition(self, params: Parameters, state: State, day: SurveyDay) -> State:
        process, mean = self.expected_infections(params, state)
        if self.smooth:
            new = branching.offspring("infection_noise", mean)
        else:
            new = jnp.asarray(numpyro.sample("new_infections", dist.Poisson(mean, validate_args=False)), mean.dtype)
        return self.after(state, process, new)

    def expected_infections(self, params: Parameters, state: State) -> tuple[jax.Array, jax.Array]:
        """The next state of Rt's process, and the mean of that day's infections."""
        process = self.process.step("rt_noise", state.process)
        rt = numpyro.deterministic("rt", jnp.exp(params.amplitude * process[0]))
        mean = rt * branching.weighted(state.infections, self.generation_time) + params.imports
        return process, _below(mean / self.population) * self.population

    def after(self, state: State, process: jax.Array, new: jax.Array) -> State:
        """The state at the end of a day with ``new`` infections."""
        older = state.older.push(state.older.values[0] + state.infections.values[-1])
        return State(process, state.infections.push(numpyro.deterministic("infections", new)), older)

    def observe(self, params: Parameters, state: State, day: SurveyDay) -> None:
        self.report(params, state, day, _total(day.row, params, state))

    def report(self, params: Parameters, state: State, day: SurveyDay, expected: jax.Array) -> None:
        """The sites of ``observe``, given the row's ``expected`` true positives, as in ``SurveyDay.row``."""
        everyone = Weights(self.positive[:-1], self.positive[-1], day.past_positive)
        numpyro.deterministic("prevalence", _below(_total(everyone, params, state) / self.population))
        if self.uniform:
            true = expected + _NOBODY
            mean = true + self.false_positive * (day.tested - true)
            numpyro.sample("positive", dist.Poisson(mean, validate_args=False))
        else:
            true = _below(expected + _NOBODY / self.population)
            chance = (true + self.false_positive * (1 - true)) * (1 - 1e-6)
            numpyro.sample("positive", Binomial(chance, day.tested, validate_args=False))


def _total(weights: Weights, params: Parameters, state: State) -> jax.Array:
    recent = branching.weighted(state.infections, weights.recent)
    return recent + weights.older * state.older.values[0] + weights.past * params.past


def _below(share: jax.Array) -> jax.Array:
    """Nearly ``share`` up to 0.7, and never above 1: nothing else keeps infections within the population."""
    square = jnp.minimum(share, 20.0) ** 2
    return jnp.minimum(share, 20.0) * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(1 + square**4)))
