"""A variant that competes with all others: it raises Rt as its share grows, and sequenced samples show that share."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import expit

from rtjax.contracts.posterior import Posterior
from rtjax.core.pytrees import derived, pytree
from rtjax.data.series.daily import by_day
from rtjax.errors import Notice
from rtjax.forecasting.protocol import Seed
from rtjax.models import branching
from rtjax.models.counts import LogitBinomial
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals.ahead import Ahead, Kept, Later, by_row
from rtjax.models.renewal.signals.base import Context, Fitted, Layout, Signal, Spread, Start, Today
from rtjax.models.renewal.signals.variant_forecasts import DECAY, MOST_LOG_ODDS, TINY, Competition, dominance
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import EFFECT, History

ROLE, TOTAL = "variant", "sequenced"


class VariantDay(NamedTuple):
    continues: Float[Either, "*step"]  # 1 if the day belongs to the same row as the day before
    sequenced: Float[Either, "*step"]


class VariantState(NamedTuple):
    odds: History  # that a day's infection is of the variant
    swing: Float[Array, ""]  # of the log advantage about its level
    rows: tuple[History, History]  # the current row's reports so far: of the variant, and of the others
    clustering: Float[Array, ""]  # of the row's log odds


@pytree
@dataclass(frozen=True)
class Variant(Signal):
    """The process for Rt is that of the others. Samples are dated as the first signal is, and have its ``delay``."""

    first_odds_sd: Float[Either, ""] = derived()

    def bind(self, context: Context) -> tuple[Self, Layout]:
        data, days = context.observations, context.days
        follows = replace(self, role=context.scaled_by or self.role)
        kernel = follows.kernel_in(context._replace(delay_uncertainty=None))
        counts, totals = data.out_of(ROLE, TOTAL)
        value, seen, span, _ = by_day(counts, data.calendar, days)
        sequenced = np.ones(len(days))
        sequenced[seen] = totals
        inputs = VariantDay((span > 1).astype(float), sequenced)
        least, per_day = priors.FIRST_ODDS_SD
        bound = self.having(kernel=kernel, first_odds_sd=least + per_day * np.argmax(value * seen > 0))
        return bound, Layout(inputs=inputs, value=value * seen, seen=seen, lag=kernel.median(len(days)))

    def prior(self) -> dict[str, Array]:
        def scale(name: str, median: float, sd: float) -> Array:
            return numpyro.sample(name, dist.LogNormal(np.log(median), sd))

        advantage = numpyro.sample("variant_advantage", dist.LogNormal(0.0, priors.ADVANTAGE_SD), infer=EFFECT)
        return {
            "log_advantage": jnp.log(advantage),
            "first": numpyro.sample("_variant_first_odds", dist.Normal(0.0, self.first_odds_sd), infer=EFFECT),
            "swing": scale("variant_advantage_sd", *priors.ADVANTAGE_SWING),
            "clustering": scale("variant_overdispersion", *priors.CLUSTERED_SAMPLES),
        }

    def first_effect(self, params: dict[str, Array]) -> Float[Array, ""]:
        return jax.nn.softplus(params["first"] + params["log_advantage"]) - jax.nn.softplus(params["first"])

    def initial(self, params: dict[str, Array], start: Start) -> VariantState:
        swing = params["swing"] * numpyro.sample("_variant_first_swing", dist.Normal())
        slope = _slope(start.log_rt, params["log_advantage"] + swing, start.generation_time)
        odds = _odds(params["first"] - slope * np.arange(len(start.generation_time)))
        rows = History(jnp.ones(1)), History(jnp.ones(1))
        return VariantState(History(odds), swing, rows, jnp.zeros(()))

    def effect(self, params: dict[str, Array], state: VariantState, spread: Spread) -> tuple[VariantState, Any]:
        push = params["swing"] * np.sqrt(1 - DECAY**2) * numpyro.sample("_variant_swing_noise", dist.Normal())
        swing = DECAY * state.swing + push
        log_advantage = numpyro.deterministic("_variant_log_advantage", params["log_advantage"] + swing)
        own, others = _split(spread.infections, state.odds, spread.generation_time)
        raised = own * jnp.exp(log_advantage)
        variance = spread.variance_ratio * jnp.exp(-spread.log_rt) * (1 / raised + 1 / others)
        drift = jax.lax.rsqrt(1 / variance + priors.MOST_DRIFT**-2) * numpyro.sample("_variant_noise", dist.Normal())
        log_odds = numpyro.deterministic("_variant_log_odds", jnp.log(raised / others) + drift)
        numpyro.deterministic("_variant_others_part", (own + others) / (raised + others))
        # A swing may as well be a fall of the others as a rise of the variant, so only the level raises Rt.
        mix = jnp.log((own * jnp.exp(params["log_advantage"]) + others) / (own + others))
        state = state._replace(odds=state.odds.push(_odds(log_odds)), swing=swing)
        numpyro.deterministic("_variant_slope", _slope(0.0, params["log_advantage"], spread.generation_time))
        return state, numpyro.deterministic("_variant_mix", mix)

    def effect_ahead(self, kept: Kept, variance_ratio: float, seed: Seed) -> Competition:
        return Competition(kept, variance_ratio, seed)

    def transition(
        self, params: dict[str, Array], state: VariantState, inputs: VariantDay, today: Today
    ) -> VariantState:
        due = _split(today.infections, state.odds, self.kernel.by_cohort(self.kernel.nominal, today.step))
        own, others = (
            row.push(new + inputs.continues * row.values[0]) for row, new in zip(state.rows, due, strict=True)
        )
        clustering = params["clustering"] * numpyro.sample("_variant_clustering", dist.Normal())
        return state._replace(rows=(own, others), clustering=clustering)

    def observe(
        self, params: dict[str, Array], state: VariantState, inputs: VariantDay, infections: History, stray: Either
    ) -> None:
        own, others = (jnp.log(row.values[0]) for row in state.rows)
        logits = numpyro.deterministic("_variant_row_odds", own - others) + state.clustering
        numpyro.sample(ROLE, LogitBinomial(logits, inputs.sequenced, validate_args=False))

    def report(self, layout: Layout, fitted: Fitted, reported: Posterior) -> Posterior:
        context, raw = fitted.context, fitted.raw.series
        others = raw["rt"] * raw["_variant_others_part"]
        ends = np.append(layout.inputs.continues[1:] == 0, True)
        series = {
            "variant_rt": others * np.exp(raw["_variant_log_advantage"]),
            "others_rt": others,
            "variant_share": expit(raw["_variant_log_odds"]),
            "sequenced_share": np.where(ends, expit(raw["_variant_row_odds"]), np.nan),
            ROLE: np.where(layout.seen, raw[ROLE], np.nan),
        }
        share = layout.value / layout.inputs.sequenced
        data = pd.DataFrame({"day": context.days, ROLE: layout.value, "sequenced_share": share})[layout.seen]
        state = {name: raw[name].astype(np.float32) for name in ("_variant_mix", "_variant_log_odds")}
        state |= {name: raw[name][..., -1].copy() for name in ("_variant_log_advantage", "_variant_slope")}
        days = context.days[0], context.observations.last_day
        tables = {
            "fitted_data": reported.tables["fitted_data"].merge(data, "outer", "day"),
            "variant_dominance": dominance(raw["_variant_log_odds"], state["_variant_slope"], *days),
        }
        reported = replace(reported, series=reported.series | series, tables=reported.tables | tables)
        reported = replace(reported, state=reported.state | state)
        if np.log(fitted.raw.parameters["variant_advantage"]).std() <= priors.UNINFORMED * priors.ADVANTAGE_SD:
            return reported
        message = "The sequenced samples say little about the variant's advantage. It mostly reflects the prior."
        return reported.noting(Notice("unidentified", message))

    def forecast(self, layout: Layout, ahead: Ahead) -> Later:
        found, continues = cast(Competition, ahead.effects[self.role]), layout.inputs.continues
        steps, odds = ahead.open_rows(continues), found.odds(len(ahead.infections))
        each = (ahead.infections + TINY) / (1 + odds)
        own, rest = (
            by_row(ahead.due(self.kernel, ROLE, steps, part), continues[steps]) for part in (each * odds, each)
        )
        ends, others = np.append(continues[1:] == 0, True)[ahead.later, None], ahead.rt * found.others_parts
        series = {
            "variant_rt": others * np.exp(found.log_advantages),
            "others_rt": others,
            "variant_share": expit(found.log_odds[-ahead.horizon :]),
            "sequenced_share": np.where(ends, (own / (own + rest))[-ahead.horizon :], np.nan),
        }
        days = ahead.days[0], ahead.days[ahead.later.start - 1]
        table = dominance(np.transpose(found.log_odds), ahead.kept.of("_variant_slope"), *days)
        return Later(series, {"variant_dominance": table})


def _odds(log_odds: Array) -> Array:
    return jnp.exp(jnp.clip(log_odds, -MOST_LOG_ODDS, MOST_LOG_ODDS))


def _split(infections: History, odds: History, weights: Float[Array, " day"]) -> tuple[Array, Array]:
    """The weighted sums of the variant's infections, and of the others'."""
    others = infections.values * weights / (1 + odds.values)
    return jnp.sum(others * odds.values), jnp.sum(others)


def _slope(log_rt: Any, log_advantage: Array, generation_time: Float[Array, " day"]) -> Array:
    """The daily rise of the log odds."""
    return branching.growth_rate(log_rt + log_advantage, generation_time) - branching.growth_rate(
        log_rt, generation_time
    )
