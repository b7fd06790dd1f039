"""What the Hawkes model reports: an engine's weekly steps unfolded into days, with the whole population added."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.errors import Notice
from rtjax.models.hawkes.binding import Bound
from rtjax.models.hawkes.dynamics import WEEK

_PARAMETERS = ("smoothness", "dispersion", "weight_correlation", "common_noise", "reversion")
_TWICE = "with so few weeks, the cases that gave the seeds are fitted too; give seeds, or more data"


def finish(bound: Bound, posterior: Posterior) -> Posterior:
    raw = {name: np.asarray(draws, float) for name, draws in posterior.series.items()}
    dynamics, groups = bound.dynamics, bound.structure.groups
    infections = raw["infections"]  # like the others here: (chain, draw, week, day of the week, group)
    weight = np.broadcast_to(raw["weight"][..., None, :], infections.shape)
    left = raw["susceptible"][..., None, :] + infections.sum(axis=3, keepdims=True) - infections.cumsum(axis=3)
    risk = weight * (left + infections / 2) / dynamics.population  # at midday
    intensity = risk * (raw["pressure"] @ dynamics.contacts.T)
    shares = _shares(infections + 1e-6 * _shares(intensity + 1e-30))  # on a day without infections, the expected ones

    daily = {"infections": infections, "intensity": intensity, "susceptible": left}
    weekly = {
        "cases": np.round(raw["cases"] / bound.series.inputs.exposure),
        "weekly_infections": raw["weekly_infections"],
    }
    rates = {"rt": risk @ dynamics.contacts, "weight": weight}
    series = {name: _unfolded(_with_all(draws, (draws * shares).sum(-1))) for name, draws in rates.items()}
    series |= {name: _unfolded(_with_all(draws, draws.sum(-1))) for name, draws in daily.items()}
    series |= {name: _on_last_day(_with_all(draws, draws.sum(-1))) for name, draws in weekly.items()}
    # A group's Rt counts infections in all groups, so only the overall one gives a rate of growth.
    series["growth_rate"] = np.full_like(series["rt"], np.nan)
    series["growth_rate"][..., -1] = exact_growth_rate(series["rt"][..., -1], dynamics.kernels.pressure[1:, 0])

    days = np.arange(bound.weeks.first_day, bound.days[-1] + 1)
    scored_twice = bound.series.mask["cases"][: bound.weeks.seeding].any()
    unstructured = groups == ("all",)
    if unstructured:
        del series["susceptible"], series["weight"]
    return replace(
        posterior,
        days=days,
        series={name: draws[..., 0] for name, draws in series.items()} if unstructured else series,
        groups=() if unstructured else (*groups, "all"),
        parameters={name: draws for name, draws in posterior.parameters.items() if name in _PARAMETERS},
        evidence=_TWICE if scored_twice and not isinstance(posterior.evidence, str) else posterior.evidence,
        matrices={} if unstructured else _links(bound, raw),
        tables=_labelled(bound, posterior.tables) | {"fitted_data": _fitted_data(bound)} | _members(bound),
        notices=(*bound.notices, *posterior.notices, *_misfit(bound, weekly["cases"])),
        partial_from=bound.partial_from,
    )


def _shares(values: np.ndarray) -> np.ndarray:
    return values / values.sum(axis=-1, keepdims=True)


def _with_all(by_group: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.concatenate([by_group, whole[..., None]], axis=-1)


def _unfolded(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(*draws.shape[:2], -1, draws.shape[-1])


def _on_last_day(weekly: np.ndarray) -> np.ndarray:
    daily = np.full((*weekly.shape[:3], WEEK, weekly.shape[-1]), np.nan)
    daily[..., -1, :] = weekly
    return _unfolded(daily)


def _links(bound: Bound, raw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """(chain, draw, infector, infected): who infected whom, summed over the fitted weeks."""
    fitted = len(bound.weeks.cases)
    infections = raw["infections"][:, :, :fitted]
    rng, contacts = generator_from(infections), bound.dynamics.contacts
    sampled = np.zeros((*infections.shape[:2], *contacts.shape))
    for week in range(fitted):
        # Method B: each infection's parent is drawn in proportion to what each group adds to its intensity.
        new, pressure = infections[:, :, week], raw["pressure"][:, :, week] + 1e-100
        expected = contacts * ((new / (pressure @ contacts.T)).swapaxes(2, 3) @ pressure)
        counts = np.floor(new.sum(axis=2) + rng.random(new[:, :, 0].shape))  # rounded at random, which keeps the mean
        sampled += rng.multinomial(counts.astype(np.int64), _shares(expected + 1e-300))
    recorded = {"links_recorded": raw["links"][:, :, :fitted].sum(axis=2)} if "links" in raw else {}
    return {name: links.swapaxes(2, 3) for name, links in ({"links": sampled} | recorded).items()}


def _labelled(bound: Bound, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """An engine's table of errors by element of each output, with the groups' names and only what is reported."""
    if (errors := tables.get("monte_carlo_error")) is None:
        return tables
    errors = errors[~errors["variable"].isin(["pressure", "links"])].reset_index(drop=True)
    whole = errors.groupby("variable")["element"].transform("size") == 1
    labels = np.where(whole, "all", np.array(bound.structure.groups)[errors["element"]])
    return tables | {"monte_carlo_error": errors.assign(element=labels).rename(columns={"element": "group"})}


def _fitted_data(bound: Bound) -> pd.DataFrame:
    """The data as they were fitted, with an incomplete week scaled to seven days."""
    cases = bound.weeks.cases / bound.weeks.exposure
    wide = pd.DataFrame(cases, pd.Index(bound.days[: len(cases)], name="day"), list(bound.structure.groups))
    wide["all"] = cases.sum(axis=1)
    return wide.melt(var_name="group", value_name="cases", ignore_index=False).dropna().reset_index()


def _members(bound: Bound) -> dict[str, pd.DataFrame]:
    """Which of the data's groups make up each reported one, for scoring forecasts against the same sums."""
    pairs = [(group, part) for group, parts in bound.members.items() for part in parts if part is not None]
    pairs += [("all", part) for group, part in pairs if group != "all"]
    return {"group_members": pd.DataFrame(pairs, columns=["group", "member"])} if pairs else {}


def _misfit(bound: Bound, predicted: np.ndarray) -> list[Notice]:
    """Weeks far from what the fit itself says of them, as after a backlog, an import or wrong seeds."""
    observed = bound.weeks.cases / bound.weeks.exposure
    low, high = np.quantile(predicted[:, :, : len(observed)], [0.005, 0.995], axis=(0, 1))
    margin = 0.25 * (high - low) + 1
    outside = ((observed < low - margin) | (observed > high + margin)) & bound.series.mask["cases"][: len(observed)]
    if not outside.any():
        return []
    groups = ", ".join(np.array(bound.structure.groups)[outside.any(axis=0)])
    weeks = bound.calendar.labels(bound.days[: len(observed)][outside.any(axis=1)])
    message = f"The model cannot reproduce the cases of {groups} in the weeks ending {weeks}. Check them for backlogs."
    return [Notice("poor-fit", message)]
