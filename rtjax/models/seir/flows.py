"""The differential equations 2.1 and 2.2 across one short step, in fractions of the population.

With the susceptibles held at their average over the step, the equations are linear and are solved exactly. That is of
second order in the depletion, never negative, and stable for the shortest latent period, where Runge-Kutta is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from rtjax.statespace.arrays import Either

SMALLEST = 1e-30
"""The floor of a compartment, which keeps its logarithm finite."""


class Flow(NamedTuple):
    susceptible: Float[Either, "*batch"]
    exposed: Float[Either, "*batch"]
    """None without a latent period."""
    infectious: Float[Either, "*batch"]
    infections: Float[Either, "*batch"] = 0.0
    onsets: Float[Either, "*batch"] = 0.0
    """New entries to the infectious compartment."""


def advance(
    before: Flow, contact: Float[Either, "*batch"], removal: Float[Either, "*batch"], onset: Float[Either, "*batch"]
) -> Flow:
    """One step, with the rates beta, gamma and kappa in units of that step. Infections and onsets are added up."""
    susceptible, exposed, infectious = before[:3]
    if exposed is None:
        midway = infectious * jnp.maximum(1 + (contact * susceptible - removal) / 2, 0.5)
    else:
        waiting = exposed + contact * susceptible * infectious / 2
        midway = (infectious + waiting * onset / (2 + onset)) / (1 + removal / 2)
    force = contact * susceptible / (1 + contact * midway / 2)

    if exposed is None:
        growth, mean_growth = _exponential(force - removal)
        ahead, person_time = infectious * growth, infectious * mean_growth
    else:
        ahead, person_time = _linear_seir(exposed, infectious, force, removal, onset)
    infections = force * person_time
    # Only an absurd contact rate can outrun the susceptibles within one step.
    possible = susceptible / jnp.maximum(infections, susceptible)
    onsets = infections if exposed is None else jnp.maximum(ahead - infectious + removal * person_time, SMALLEST)
    return Flow(
        jnp.maximum(susceptible - infections, SMALLEST),
        None if exposed is None else jnp.maximum((exposed + infections - onsets) * possible, SMALLEST),
        jnp.maximum(ahead * possible, SMALLEST),
        before.infections + infections * possible,
        before.onsets + onsets * possible,
    )


def growth_rate(
    force: Float[Either, "*batch"], removal: Float[Either, "*batch"], onset: Float[Either, "*batch"]
) -> Float[Either, "*batch"]:
    """The rate at which infections grow if ``force``, the contact rate times the susceptible fraction, stays put."""
    if onset is None:
        return force - removal
    return _half_gap(force, removal, onset) - (onset + removal) / 2


def _half_gap(
    force: Float[Either, "*batch"], removal: Float[Either, "*batch"], onset: Float[Either, "*batch"]
) -> Float[Either, "*batch"]:
    """Half the distance between the two eigenvalues."""
    return jnp.sqrt(((onset - removal) / 2) ** 2 + force * onset + 1e-12)


def _linear_seir(
    exposed: Float[Either, "*batch"],
    infectious: Float[Either, "*batch"],
    force: Float[Either, "*batch"],
    removal: Float[Either, "*batch"],
    onset: Float[Either, "*batch"],
) -> tuple[Float[Either, "*batch"], Float[Either, "*batch"]]:
    """The infectious fraction at the end of the step, and its integral, as sums of two exponentials."""
    gap, centre = _half_gap(force, removal, onset), -(onset + removal) / 2
    slow = (onset * exposed + (gap - centre - removal) * infectious) / (2 * gap)
    (slow_end, slow_mean), (fast_end, fast_mean) = _exponential(centre + gap), _exponential(centre - gap)
    return slow * slow_end + (infectious - slow) * fast_end, slow * slow_mean + (infectious - slow) * fast_mean


def _exponential(rate: Float[Either, "*batch"]) -> tuple[Float[Either, "*batch"], Float[Either, "*batch"]]:
    """exp(rate), and the mean of exp(rate * t) for t from 0 to 1."""
    end, small = jnp.exp(rate), jnp.abs(rate) < 0.01
    series = 1 + rate * (1 / 2 + rate * (1 / 6 + rate * (1 / 24 + rate / 120)))
    return end, jnp.where(small, series, (end - 1) / jnp.where(small, 1.0, rate))
