"""The differential equations, in people. Each starts exactly at the first row: (active, recovered, deaths)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

_STEPS = 2  # of Runge-Kutta, a day


class Equations(NamedTuple):
    """Each function takes the parameters first and the population last."""

    start: Callable[..., jax.Array]
    slope: Callable[..., jax.Array]
    report: Callable[..., dict[str, jax.Array]]


def _sir_start(rates: jax.Array, first: jax.Array, population: jax.Array) -> jax.Array:
    return jnp.stack([first[0], first[1] + first[2]])


def _sir_slope(rates: jax.Array, state: jax.Array, population: jax.Array) -> jax.Array:
    infections, removals = rates[0] * state[0] * (1 - state.sum() / population), rates[1] * state[0]
    return jnp.stack([infections - removals, removals])


def _sir_report(rates: jax.Array, state: jax.Array, population: jax.Array) -> dict[str, jax.Array]:
    return {"active": state[0], "removed": state[1], "rt": rates[0] / rates[1] * (1 - state.sum() / population)}


def _gseir_start(rates: jax.Array, first: jax.Array, population: jax.Array) -> jax.Array:
    unseen = jnp.minimum(rates[6] * first[0], (population - first.sum()) / 2)
    return jnp.stack([population - first.sum() - 2 * unseen, unseen, unseen, *first])


def _gseir_slope(rates: jax.Array, state: jax.Array, population: jax.Array) -> jax.Array:
    """Susceptible, exposed, infectious, quarantined (the active cases), recovered and dead. The rest are protected."""
    infection, protection, onset, quarantine, recovery, death, _ = rates
    susceptible, exposed, infectious, active, *_ = state
    infections = infection * susceptible * infectious / population
    flows = [
        -infections - protection * susceptible,
        infections - onset * exposed,
        onset * exposed - quarantine * infectious,
        quarantine * infectious - (recovery + death) * active,
        recovery * active,
        death * active,
    ]
    return jnp.stack(flows)


def _gseir_report(rates: jax.Array, state: jax.Array, population: jax.Array) -> dict[str, jax.Array]:
    rt = rates[0] / rates[3] * state[0] / population
    return {"active": state[3], "recovered": state[4], "deaths": state[5], "rt": rt}


SIR = Equations(_sir_start, _sir_slope, _sir_report)
GSEIR = Equations(_gseir_start, _gseir_slope, _gseir_report)


@partial(jax.jit, static_argnames=("equations", "days"))
def solve(
    equations: Equations, log_rates: jax.Array, first: jax.Array, population: jax.Array, days: int
) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """What is reported on each of ``days`` from the first: its Jacobian (day, parameter), and its value (day,)."""

    def curves(log_rates: jax.Array) -> tuple[dict[str, jax.Array], ...]:
        rates, dt = jnp.exp(log_rates), 1 / _STEPS

        def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            k1 = equations.slope(rates, state, population)
            k2 = equations.slope(rates, state + dt / 2 * k1, population)
            k3 = equations.slope(rates, state + dt / 2 * k2, population)
            k4 = equations.slope(rates, state + dt * k3, population)
            return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4), state

        states = jax.lax.scan(step, equations.start(rates, first, population), length=days * _STEPS)[1][::_STEPS]
        return (jax.vmap(lambda state: equations.report(rates, state, population))(states),) * 2

    return jax.jacfwd(curves, has_aux=True)(log_rates)
