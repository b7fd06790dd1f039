"""What ``sird`` reports: an engine's daily flows added up to the totals that files hold, and the sensitivity band."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from rtjax.contracts.posterior import Posterior
from rtjax.errors import Notice
from rtjax.models.sird import checks
from rtjax.models.sird.binding import Bound
from rtjax.models.sird.dynamics import FLOWS, lasting

_KEPT = ("rt", "infections", "infectious", "removal_rate", "fatality_rate")


def finish(bound: Bound, posterior: Posterior) -> Posterior:
    raw, data, period = posterior.series, bound.data, bound.settings.infectious_period
    series = {name: np.asarray(raw[name], float) for name in _KEPT} | _totals(bound, raw)
    series["growth_rate"] = (series["rt"] - 1) / period
    if not bound.dynamics.fatality:
        del series["fatality_rate"]
    rows = data.days[1:] - bound.days[0]
    tables = {"rrmse": checks.errors(data, {name: series[name].mean(axis=(0, 1))[rows] for name in checks.COMPARED})}
    if len(bound.settings.other_periods):
        tables["sensitivity_band"] = _band(bound, series)
    return replace(
        posterior, series=series, tables=posterior.tables | tables, partial_from=int(data.days[-1]) + 1
    ).noting(*data.notices, *_falling_cases(bound), *checks.period_mismatch(data, period, learned=True))


def _totals(bound: Bound, raw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The last row before each day, and the flows since. Nobody leaves who is not active."""
    data, before, ahead = bound.data, bound.earlier_rows, bound.days > bound.data.days[-1] + 1
    flows = np.stack([raw[name] for name in FLOWS]).astype(float)
    totals = np.empty_like(flows)
    for step, row in enumerate(before):
        earlier = totals[..., step - 1] if ahead[step] else (data.active[row], data.recovered[row], data.deaths[row])
        active, recovered, deaths = earlier
        new = np.minimum(flows[0, ..., step], bound.settings.population - active - recovered - deaths)
        dying = np.minimum(flows[2, ..., step], active + new)
        recovering = np.minimum(flows[1, ..., step], active + new - dying)
        totals[..., step] = active + new - dying - recovering, recovered + recovering, deaths + dying
        flows[0, ..., step] = new / bound.series.inputs.span[step]
    return {"active": totals[0], "recovered": totals[1], "deaths": totals[2], "new_cases": flows[0]}


def _band(bound: Bound, series: dict[str, np.ndarray]) -> pd.DataFrame:
    """The median Rt that the same infections would need, from the same start, under each of the other periods."""
    fitted, own = slice(bound.fitted_steps), bound.settings.infectious_period
    new, infectious, rt = (series[name][..., fitted] for name in ("infections", "infectious", "rt"))
    first = (infectious[..., :1] - lasting(own) * new[..., :1]) * np.exp(1 / own)

    def staying(period: float) -> np.ndarray:
        decay = np.exp(-1 / period)
        earlier = np.concatenate([first, lasting(period) * new[..., :-1]], axis=-1)
        return lfilter([decay], [1, -decay], earlier) / lasting(period)

    expected = staying(own) * np.expm1(np.minimum(rt / own, 20))
    periods = (own, *bound.settings.other_periods)
    medians = np.array([np.median(days * np.log1p(expected / staying(days)), axis=(0, 1)) for days in periods])
    band = {"day": bound.days[fitted], "variable": "rt", "lower": medians.min(axis=0), "upper": medians.max(axis=0)}
    return pd.DataFrame(band)


def _falling_cases(bound: Bound) -> Iterator[Notice]:
    if (falls := np.diff(bound.data.cases) < 0).any():
        days = bound.calendar.labels(bound.data.days[1:][falls])
        message = f"Active, recovered and deaths together fall on {days}, so those rows give no new cases to fit."
        yield Notice("cases-falls", message)
