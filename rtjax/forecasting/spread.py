"""Infections after the data: a branching process in whole people, which can die out."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from rtjax.forecasting import whole_numbers
from rtjax.forecasting.protocol import Seed

_MOST = 1e30  # a day's infections stop here, long after a fit has been marked as impossible


class Offspring(NamedTuple):
    """Of a day's infected people, whose mean is m: their variance is m (1 + clustering) + (swing m)²."""

    unit: float
    """What one person counts for, in the infections' units: the share that is reported."""
    clustering: Float[np.ndarray, " draw"]
    swing: Float[np.ndarray, " draw"]


class Immunity(NamedTuple):
    population: float
    """In the infections' units."""
    waning_rate: float
    susceptible: Float[np.ndarray, " draw"]
    """The fraction on the last day, before its infections."""


class Effect(Protocol):
    """A part of Rt that depends on the infections, as a variant's does."""

    past: Float[np.ndarray, "day draw"]
    """What it added to log Rt on the fitted days."""

    def advance(self, sources: Float[np.ndarray, "lag draw"], log_rt: Float[np.ndarray, " draw"]) -> np.ndarray:
        """What it adds on the next day. ``sources`` has each earlier day's pressure of infection, oldest first."""


class Spread(NamedTuple):
    rt: Float[np.ndarray, "ahead draw"]
    infections: Float[np.ndarray, "ahead draw"]
    susceptible: Float[np.ndarray, "ahead draw"]


def spread(
    earlier: Float[np.ndarray, "day draw"],
    log_rt: Float[np.ndarray, "ahead draw"],
    generation_time: Float[np.ndarray, "ahead lag draw"],
    imported: Float[np.ndarray, " ahead"],
    offspring: Offspring,
    seed: Seed,
    *,
    immunity: Immunity | None = None,
    effects: Sequence[Effect] = (),
    settled: int = 0,
) -> Spread:
    """``imported`` is the imports' pressure of infection. On the ``settled`` days, infections are their mean."""
    memory, scores = generation_time.shape[1], seed.stream("infections").standard_normal(log_rt.shape)
    shape = np.maximum(offspring.swing, 1e-6) ** -2
    swings = seed.stream("swings").gamma(shape, 1 / shape, log_rt.shape)
    infections = np.concatenate([earlier[-memory:], np.zeros(log_rt.shape)])
    rt, susceptible = np.empty(log_rt.shape), np.ones(log_rt.shape)
    left = np.ones(()) if immunity is None else immunity.susceptible
    for day, own in enumerate(log_rt):
        sources = infections[day : day + memory] * generation_time[day, ::-1]
        for effect in effects:
            own = own + effect.advance(sources, own) - effect.past[-1]
        rt[day] = np.exp(own)
        mean = np.minimum(rt[day] * (sources.sum(axis=0) + imported[day]), _MOST)
        mean, most = mean if day < settled else mean * swings[day], np.inf
        if immunity is not None:
            left = (
                left - infections[memory + day - 1] / immunity.population - (1 - left) * np.expm1(-immunity.waning_rate)
            )
            left = susceptible[day] = np.maximum(left, 0.0)
            mean = -immunity.population * left * np.expm1(-mean / immunity.population)
            most = np.floor(immunity.population * left / offspring.unit)
        if day >= settled:
            people = whole_numbers.quantile(mean / offspring.unit, offspring.clustering, scores[day])
            mean = offspring.unit * np.minimum(people, most)
        infections[memory + day] = mean
    return Spread(rt * susceptible, infections[memory:], susceptible)
