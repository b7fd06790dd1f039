"""What a fit reports of wastewater: concentrations in the file's units, a table of the samples, and notices."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior, Scored
from rtjax.core.host_random import generator_from
from rtjax.errors import Notice
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals.ahead import Ahead
from rtjax.models.renewal.signals.base import Context, Fitted
from rtjax.models.renewal.signals.sample_noise import SD_PER_SCALE, chance_spike
from rtjax.models.renewal.signals.samples import ROLE, Samples

_DRAWS = 400  # enough for the table
_FEW = 8
_LAST_DAYS = 3  # of samples
_BY_SITE = ("site_noise", "concentration_scale")


def add(samples: Samples, fitted: Fitted, reported: Posterior) -> Posterior:
    context, raw, unit = fitted
    log_scale = raw.parameters["_log_site_scale"]
    noise = raw.parameters.get("site_noise", raw.parameters["concentration_noise"][..., None])
    undiluted = raw.series["_log_shed"][..., None] + log_scale[:, :, None]
    series = reported.series | {name: raw.series[name] for name in (f"{ROLE}_ratio",) if name in raw.series}
    own = slice(None) if any(samples.sites) else 0  # a lone site is no group
    rng = generator_from(noise)
    dilution, spread = _dilution(samples, slice(None), noise.shape[:2], rng), samples.inputs.spread / SD_PER_SCALE
    series[ROLE] = np.exp(rng.logistic(undiluted - dilution, noise[:, :, None] * spread))[..., own]
    parameters = reported.parameters | {"concentration_scale": (np.exp(log_scale) * unit)[..., own]}
    table = _table(samples, undiluted, noise, priors.SPIKE * context.clean)
    return replace(
        reported,
        series=series,
        parameters=parameters,
        state=reported.state | {"log_site_scale": log_scale, "site_noise": noise},
        groups=samples.sites if any(samples.sites) else (),
        numbered=tuple(name for name, draws in parameters.items() if draws.ndim > 2 and name not in _BY_SITE),
        scored=raw.scored | {ROLE: _unlogged(raw.scored[ROLE], samples, context.days, own)} if raw.scored else {},
        tables=reported.tables | {"samples": table if any(samples.sites) else table.drop(columns="site")},
    ).noting(*_about_spikes(context, table, fitted=bool(raw.scored)), *_cautions(context, samples.table))


def forecast(samples: Samples, log_shed: np.ndarray, ahead: Ahead) -> np.ndarray:
    """An ordinary sample on each day, by (day, draw), and by site if there are several."""
    log_scale, noise = ahead.kept.of("log_site_scale"), ahead.kept.of("site_noise")
    dilution = np.swapaxes(_dilution(samples, ahead.later, noise.shape[:1], ahead.seed.stream("flows")), 0, 1)
    logs = ahead.seed.stream("samples").logistic(log_shed[..., None] + log_scale - dilution, noise / SD_PER_SCALE)
    return np.exp(logs if any(samples.sites) else logs[..., 0])


def _dilution(samples: Samples, steps: slice, draws: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """By (*draws, step, site). Where the flow is not known, each draw takes one of its site's known ones."""
    known = samples.inputs.log_dilution
    logs = np.tile(known[steps], (*draws, 1, 1))
    for place, has_flow in enumerate(samples.has_flow.T):
        if has_flow.any():
            logs[..., place] += ~has_flow[steps] * rng.choice(known[has_flow, place], (*draws, 1))
    return logs


def _unlogged(scored: Scored, samples: Samples, days: np.ndarray, own: slice | int) -> Scored:
    jacobian = np.where(samples.inputs.gap[scored.days - days[0]] == 0, scored.values, 0.0)
    return Scored(scored.days, np.exp(scored.values)[..., own], (scored.log_density - jacobian)[..., own])


def _table(samples: Samples, undiluted: np.ndarray, noise: np.ndarray, spike: float) -> pd.DataFrame:
    rows = samples.table
    at = rows["step"].to_numpy(), rows["place"].to_numpy()
    some = slice(None, None, max(noise[..., 0].size // _DRAWS, 1))
    loc = undiluted.reshape(-1, *undiluted.shape[2:])[some][:, *at] - samples.inputs.log_dilution[at]
    scale = noise.reshape(-1, len(samples.sites))[some][:, at[1]] * samples.inputs.spread[at] / SD_PER_SCALE
    return rows[["day", "site", ROLE]].assign(
        below_limit=rows["least"] < rows[ROLE],
        replicates=rows["replicates"],
        expected=np.exp(np.median(loc, axis=0)),
        chance_spike=chance_spike(samples.value[at], loc, scale, spike, samples.inputs.gap[at]).mean(axis=0),
    )


def _about_spikes(context: Context, table: pd.DataFrame, *, fitted: bool) -> Iterator[Notice]:
    """A spike and the start of a surge look alike until an ordinary sample follows."""
    calendar, last_day = context.observations.calendar, context.observations.last_day
    spikes = table[(table["chance_spike"] > 0.5) & fitted]
    latest = table.groupby("site")["day"].transform("max")[spikes.index]
    last = (spikes["day"] == latest) & (latest > last_day - 7) & (spikes[ROLE] > spikes["expected"])
    if last.any():
        message = (
            f"The latest sample, of {calendar.labels(spikes['day'][last])}, is far above those before it, and "
            "has little weight. Only later samples can tell a spike from a surge. If it is a surge, Rt is higher "
            "than shown."
        )
        yield Notice("spike-or-surge", message)
    if not last.all():
        message = f"Samples of {calendar.labels(spikes['day'][~last])} are far from those around them."
        yield Notice("spikes", f"{message} They were kept, and have little weight: see samples.csv.", "note")


def _cautions(context: Context, rows: pd.DataFrame) -> Iterator[Notice]:
    if context.incubation is not None:
        yield Notice("shedding-from-onset", "With incubation, shedding was counted from the onset of symptoms.", "note")
    if context.counts_people:
        return
    calendar = context.observations.calendar
    detected = (rows["least"] > 0).groupby(rows["day"]).any()
    if detected.sum() < _FEW:
        message = f"Only {detected.sum()} days have a sample above the limit of detection"
        yield Notice("few-samples", f"{message}, so Rt reflects the prior as much as the data.")
    if not detected.iloc[-_LAST_DAYS:].any():
        message = (
            f"Nothing was detected after {calendar.label(detected[detected].index[-1])}. That shows few "
            "infections, but not whether they rise or fall, so the latest Rt mostly reflects the prior."
        )
        yield Notice("nothing-detected", message)
