"""Independent filters at given parameters, and their views of each step."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from rtjax.inference import parallel
from rtjax.inference.particle.blocks import BlockFilter, require_no_terms
from rtjax.inference.particle.filtering import Judged, Method, run_filter
from rtjax.inference.particle.propagation import reweighed
from rtjax.inference.particle.statics import at_values
from rtjax.statespace import randomness
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel


def by_step(problem: Problem, filters: Judged) -> pd.DataFrame:
    """From arrays (filter, step): ``day, log_likelihood, ess`` for each step with data.

    The logs add up to that of the filters' mean likelihood. A term on a step without data counts with the next row.
    """
    fitted = problem.fitted_steps
    seen = np.any(
        [np.reshape(mask[:fitted], (fitted, -1)).any(axis=1) for mask in problem.series.mask.values()], axis=0
    )
    seen[-1] = True
    totals = np.cumsum(np.asarray(filters.log_likelihood, float)[:, :fitted], axis=1)[:, seen]
    means = special.logsumexp(totals, axis=0) - np.log(len(totals))
    ess = np.median(np.asarray(filters.ess, float)[:, :fitted], axis=0)[seen]
    return pd.DataFrame({"day": problem.days[:fitted][seen], "log_likelihood": np.diff(means, prepend=0), "ess": ess})


class Units(NamedTuple):
    """Independent series of one model. Each leaf's first axis is the unit."""

    model: StateSpaceModel
    series: Series
    steps: Any

    def at(self, unit: Any) -> "Units":
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[unit], self)


@parallel.by_row
def judged(given: tuple[Units, dict, Method, Any], row: tuple[jax.Array, jax.Array]) -> Judged:
    """One filter, from a unit's index and a seed. It is given the values by unit, and perhaps blocks' ``members``."""
    (units, values, method, members), key = given, randomness.key_from(row[1])
    model, series, steps = units.at(row[0])
    prior = at_values(model, {name: own[row[0]] for name, own in values.items()})[0]
    if members is None:
        found = cast(Judged, run_filter(model, series, prior.value, key, method, steps=steps, judge=True).steps)
        return found._replace(log_likelihood=found.log_likelihood.at[0].add(reweighed(jnp.zeros(()), prior.log_terms)))
    require_no_terms(prior.log_terms)
    kernel, length = BlockFilter(model, series, method, members), len(jax.tree.leaves(series.mask)[0])
    keys = randomness.branches(key, (length + 1, 2))
    found = jax.lax.scan(lambda cloud, own: kernel.step(own, cloud), kernel.init(keys[0, 0], prior.value), keys[1:])[1]
    return Judged(found.log_likelihood.sum(axis=1), found.ess.min(axis=1))
