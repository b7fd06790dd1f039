"""What the screening model reports, made from an engine's draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.errors import Notice
from rtjax.models.screening.binding import Bound

_FEW = 20
_OUTSIDE = 0.15  # the share of rows outside their 95% predictive intervals at which the model does not fit


def finish(bound: Bound, posterior: Posterior) -> Posterior:
    posterior = posterior.between(bound.observations.first_day, int(bound.days[-1]))
    raw = posterior.series
    series = {
        "rt": raw["rt"],
        "infections": raw["infections"],
        "growth_rate": exact_growth_rate(raw["rt"], bound.dynamics.generation_time),
        "positive": np.where(np.isin(posterior.days, bound.rows.day), raw["positive"], np.nan),
    }
    # With a test that never reverts, prevalence needs the share infected long ago, which only some designs can tell.
    knows_all = bound.dynamics.past_infected is not None or not bound.dynamics.positive[-1]
    if bound.settings.population is not None and knows_all:
        series["prevalence"] = raw["prevalence"]
    return replace(
        posterior,
        series=series,
        notices=(*posterior.notices, *_about_settings(bound), *_about_fit(bound, posterior)),
        partial_from=bound.observations.last_day - bound.lag + 1,
    )


def _about_settings(bound: Bound) -> Iterator[Notice]:
    settings = bound.settings
    if not (settings.test or settings.test_onset or settings.positivity or settings.test_courses):
        message = "No test was named, so it was taken to be PCR for SARS-CoV-2. Set test, test_onset or positivity."
        yield Notice("assumed-test", message)
    irregular = np.isfinite(bound.gaps) & (bound.gaps != settings.retest_days) & np.isfinite(bound.rows.positive)
    if irregular.any():
        message = (
            f"The tests of {bound.observations.calendar.labels(bound.rows.day[irregular])} are off the schedule of "
            f"retest_days={settings.retest_days}. Each was taken to be of the group that was due, last tested "
            f"{bound.gaps[irregular].min():g} to {bound.gaps[irregular].max():g} days before."
        )
        yield Notice("irregular-rounds", message)
    owners = {"tested_fraction": "uniform", "test_delay": "uniform"}
    owners |= {"retest_days": "longitudinal", "first_round": "longitudinal"}
    if unused := [name for name, design in owners.items() if getattr(settings, name) and design != settings.design]:
        yield Notice("unused-settings", f"The design {settings.design} does not use {', '.join(unused)}.", "note")


def _about_fit(bound: Bound, posterior: Posterior) -> Iterator[Notice]:
    seen = np.isfinite(bound.rows.positive)
    positive, steps = bound.rows.positive[seen], bound.rows.day[seen] - posterior.days[0]
    if positive.sum() < _FEW:
        message = f"The data hold only {positive.sum():g} positives, so Rt reflects the prior as much as the data."
        yield Notice("few-cases", message)

    lower, upper = np.quantile(posterior.series["positive"][:, :, steps], [0.025, 0.975], axis=(0, 1))
    outside = (positive < lower) | (positive > upper)
    if outside.sum() > 3 and outside.mean() > _OUTSIDE:
        message = (
            f"{outside.sum()} of {len(outside)} rows lie outside their 95% predictive intervals, so the intervals of "
            "Rt are too narrow. Check the design and the test. If Rt changes fast, lower length_scale."
        )
        yield Notice("poor-fit", message)

    fitted = posterior.days <= bound.observations.last_day
    infected = np.median(posterior.series["infections"][:, :, fitted].sum(axis=-1))
    if bound.settings.population is not None and infected > bound.settings.population:
        message = (
            f"The fit needs {infected:,.0f} infections among {bound.settings.population:,.0f} people. Unless people "
            "were infected more than once, check population and the test's settings."
        )
        yield Notice("exceeds-population", message)
