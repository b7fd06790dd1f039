"""What a fit reports of wastewater: concentrations in the file's units, a table of the samples, and notices."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior, Scored
from rtjax.core.host_random import generator_from
from rtjax.errors import Notice
from rtjax.models.renewal import priors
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
    series[ROLE] = _predicted(samples, undiluted, noise)[..., own]
    parameters = reported.parameters | {"concentration_scale": (np.exp(log_scale) * unit)[..., own]}
    table = _table(samples, undiluted, noise, priors.SPIKE * context.clean)
    return replace(
        reported,
        series=series,
        parameters=parameters,
        groups=samples.sites if any(samples.sites) else (),
        numbered=tuple(name for name, draws in parameters.items() if draws.ndim > 2 and name not in _BY_SITE),
        scored=raw.scored | {ROLE: _unlogged(raw.scored[ROLE], samples, context.days, own)} if raw.scored else {},
        tables=reported.tables | {"samples": table if any(samples.sites) else table.drop(columns="site")},
    ).noting(*_about_spikes(context, table, fitted=bool(raw.scored)), *_cautions(context, samples.table))


def _predicted(samples: Samples, undiluted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """An ordinary sample on each day. Where the flow is not known, each draw takes one of its site's known ones."""
    rng, inputs = generator_from(noise), samples.inputs
    logs = rng.logistic(undiluted - inputs.log_dilution, noise[:, :, None] * inputs.spread / SD_PER_SCALE)
    for place, known in enumerate(samples.has_flow.T):
        if known.any():
            logs[..., place] -= ~known * rng.choice(inputs.log_dilution[known, place], (*logs.shape[:2], 1))
    return np.exp(logs)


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
