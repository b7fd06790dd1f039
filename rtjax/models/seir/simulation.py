"""Simulated epidemics with a known Rt. The equations are solved by SciPy, apart from the solver that fits them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from rtjax.data.observations import Calendar
from rtjax.errors import InputError
from rtjax.models.seir.priors import Prior
from rtjax.models.seir.settings import CompartmentSettings

SCENARIOS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "waves": (7, lambda part: 1.08 + 0.3 * np.cos(3 * np.pi * part)),
    "lockdown": (7, lambda part: np.interp(part, [0.25, 0.35, 0.7, 0.85], [1.5, 0.8, 0.8, 1.1])),
    "daily": (1, lambda part: 1.08 + 0.3 * np.cos(3 * np.pi * part)),
}
"""The days in a row, and what Rt would be without depletion, against the share of the series that has passed."""

_START = "2024-01-01"
_OVERDISPERSION = 0.08


def simulate(settings: CompartmentSettings, latent: Prior | None, scenario: str, days: int, seed: int) -> pd.DataFrame:
    """Periods and reporting rates are at the centres of their priors."""
    span, shape = SCENARIOS[scenario]
    if days < 2 * span:
        raise InputError(f"The scenario {scenario} has a row every {span} day(s). Ask for at least {2 * span} days.")
    dates = pd.date_range(_START, periods=days - days % span)
    removal, onset = 1 / settings.infectious_period.centre, None if latent is None else 1 / latent.centre
    immune = settings.initial_removed.centre
    contact = shape(np.arange(len(dates)) / len(dates)) * removal / (1 - immune)
    first = float(np.clip(max(1e-4, 10 / settings.population), *settings.initial_infectious))
    exposed = 0.0 if onset is None else first * removal / onset
    susceptible, _, _, onsets = solve(contact, removal, onset, [1 - immune - first - exposed, exposed, first])

    changes = [Calendar().day(date) - Calendar().day(_START) for date in settings.reporting_changes]
    rates = np.resize([prior.centre for prior in settings.reporting_rate], len(changes) + 1)
    reported = np.diff(onsets) * rates[np.searchsorted(changes, np.arange(len(dates)), side="right")]
    mean = settings.population * np.maximum(reported, 0).reshape(-1, span).sum(axis=1)
    eta = settings.overdispersion.centre if settings.overdispersion.family == "fixed" else _OVERDISPERSION
    rng, size, ends = np.random.default_rng(seed), 1 / (eta**2 + 1e-9), slice(span - 1, None, span)
    return pd.DataFrame(
        {
            "date": dates[ends],
            "cases": rng.poisson(rng.gamma(size, mean / size)),
            "true_rt": (contact * (susceptible[1:] + susceptible[:-1]) / 2 / removal)[ends],
            "true_infections": -settings.population * np.diff(susceptible)[ends],
            "true_contact_rate": contact[ends],
        }
    )


def solve(contact: np.ndarray, removal: float, onset: float | None, first: list[float]) -> np.ndarray:
    """S, E, I and the onsets so far, from ``first`` (S, E, I), with a contact rate for each day: (4, day + 1)."""

    def slopes(_: float, state: np.ndarray, rate: float) -> list[float]:
        infections = rate * state[0] * state[2]
        onsets = infections if onset is None else onset * state[1]
        return [-infections, infections - onsets, onsets - removal * state[2], onsets]

    path = [np.array([*first, 0.0])]
    for rate in contact:
        path.append(solve_ivp(slopes, (0, 1), path[-1], "LSODA", args=(rate,), rtol=1e-9, atol=1e-16).y[:, -1])
    return np.transpose(path)
