"""Simulated epidemics with a known Rt. They are drawn from the model's program, with the contact rate steered."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.data.observations import Calendar
from rtjax.errors import InputError
from rtjax.models.seir.binding import dynamics_of
from rtjax.models.seir.dynamics import Parameters, RowDay, State
from rtjax.models.seir.priors import CompartmentPrior
from rtjax.models.seir.settings import CompartmentSettings
from rtjax.statespace import generative
from rtjax.statespace.protocol import History

SCENARIOS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "waves": (7, lambda part: 1.08 + 0.3 * np.cos(3 * np.pi * part)),
    "lockdown": (7, lambda part: np.interp(part, [0.25, 0.35, 0.7, 0.85], [1.5, 0.8, 0.8, 1.1])),
    "daily": (1, lambda part: 1.08 + 0.3 * np.cos(3 * np.pi * part)),
}
"""The days in a row, and what Rt would be without depletion, against the share of the series that has passed."""

_START = "2024-01-01"
_OVERDISPERSION = 0.08


def simulate(
    settings: CompartmentSettings, latent: CompartmentPrior | None, scenario: str, days: int, seed: int
) -> pd.DataFrame:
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

    changes = [Calendar().day(date) - Calendar().day(_START) for date in settings.reporting_changes]
    rates = np.resize([prior.centre for prior in settings.reporting_rate], len(changes) + 1)
    eta = settings.overdispersion.centre if settings.overdispersion.family == "fixed" else _OVERDISPERSION
    steps = np.arange(len(dates))
    susceptible, latents, infectious = (
        History(np.full((1, 1), x)) for x in (1 - immune - first - exposed, exposed, first)
    )
    start = State(np.log(contact[:1]), susceptible, None if onset is None else latents, infectious, infectious)
    drawn = generative.ensemble(
        replace(dynamics_of(settings, latent), observation="negative-binomial"),
        Parameters(removal, onset, 1.0, eta, rates, immune, 0.0),
        start,
        RowDay((steps % span > 0).astype(float), np.searchsorted(changes, steps, side="right")),
        seed,
        {"contact_noise": np.diff(np.log(contact), prepend=np.log(contact[0]))[None]},
    )
    ends = slice(span - 1, None, span)
    truth = {f"true_{name}": drawn[name][0, ends] for name in ("rt", "infections", "contact_rate")}
    return pd.DataFrame({"date": dates[ends], "cases": drawn["cases"][0, ends].astype(np.int64)} | truth)
