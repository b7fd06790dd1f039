"""Epidemics in groups, drawn from the paper's form, with the weights, infections and links that made them."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from rtjax.models.hawkes.binding import assemble
from rtjax.models.hawkes.dynamics import WEEK, Dynamics, Parameters, Week
from rtjax.models.hawkes.settings import HawkesSettings
from rtjax.models.hawkes.structure import kept, structure
from rtjax.models.hawkes.weeks import seed_days
from rtjax.statespace import generative

_START = "2024-01-07"
_DAILY_SHARE, _MOST_DAILY = 3e-4, 2000.0  # of the seeds
_SMOOTHNESS, _DISPERSION = 40.0, 0.004


class Epidemic(NamedTuple):
    """Each is (week, group), but for ``links``."""

    cases: np.ndarray
    infections: np.ndarray
    weight: np.ndarray
    rt: np.ndarray
    """On the week's last day."""
    susceptibles: np.ndarray
    """At the week's end."""
    links: np.ndarray
    """(week, infector, infected)"""

    def table(self, groups: tuple[str, ...]) -> pd.DataFrame:
        """A weekly file that the model can fit."""
        dates = pd.date_range(_START, periods=len(self.cases), freq="7D")
        rows = pd.MultiIndex.from_product([dates, groups], names=["date", "group"])
        truth = {"true_rt": self.rt, "true_weight": self.weight, "true_weekly_infections": self.infections}
        columns = {"cases": self.cases} | truth | {"true_susceptible": self.susceptibles}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, rows).reset_index()


def simulate(settings: HawkesSettings, scenario: str, days: int, seed: int) -> pd.DataFrame:
    rng, weeks = np.random.default_rng(seed), -(-days // WEEK)
    unstructured = settings.variant == "unstructured"
    groups = structure(
        settings, ("all",) if unstructured else settings.groups or kept(settings, settings.contacts.labels)
    )
    susceptibles = groups.population if groups.susceptibles is None else np.maximum(groups.susceptibles, 1.0)
    # Seeds in the proportions that one weight for all would keep, and the weight at which they neither grow nor fall.
    values, vectors = np.linalg.eig((susceptibles / groups.population)[:, None] * groups.contacts)
    mix, steady = np.abs(vectors[:, values.real.argmax()]), 1 / values.real.max()
    level = 100.0 if unstructured else min(_DAILY_SHARE * susceptibles.sum(), _MOST_DAILY)
    dynamics = assemble(settings, groups, np.tile(level * mix / mix.sum(), (seed_days(settings), 1)))

    count = dynamics.start.weight.shape[1]
    if scenario == "waves":
        weights = steady * (
            1.04 + 0.3 * np.sin(2 * np.pi * (np.arange(weeks)[:, None] / 12 - np.arange(count) / count / 3))
        )
    else:
        weights = random_walk(np.full(count, 1.1 * steady), _SMOOTHNESS, weeks, rng)
    table = epidemic(dynamics, weights, _DISPERSION, rng).table(groups.groups)
    return table.drop(columns=["group", "true_weight", "true_susceptible"]) if unstructured else table


def random_walk(first: np.ndarray, smoothness: float, weeks: int, rng: np.random.Generator) -> np.ndarray:
    """(week, weights): the paper's gamma random walk."""
    return np.cumprod([first, *rng.gamma(smoothness, 1 / smoothness, (weeks - 1, len(first)))], axis=0)


def epidemic(dynamics: Dynamics, weights: np.ndarray, dispersion: float, rng: np.random.Generator) -> Epidemic:
    """Run the program from the start of ``dynamics`` with these (week, weights), recording each infection's parent."""
    weeks, groups = len(weights), len(dynamics.population)
    start = jax.tree.map(lambda leaf: leaf[None], dynamics.start._replace(weight=weights[0]))
    ratios = weights / np.vstack([weights[:1], weights[:-1]])
    drawn = generative.ensemble(
        replace(dynamics, record_parents=True),
        Parameters(np.ones(()), np.float64(dispersion)),
        start,
        Week(np.arange(weeks) == 0, np.ones((weeks, groups))),
        int(rng.integers(2**32)),
        {"ratio": ratios[None]},
    )
    cases, daily, left, links = (
        drawn[name][0].astype(np.int64) for name in ("cases", "infections", "susceptible", "links")
    )
    rt = weights * (left + daily[:, -1] / 2) / dynamics.population @ dynamics.contacts
    return Epidemic(cases, daily.sum(axis=1), weights * np.ones(groups), rt, left, links.swapaxes(1, 2))
