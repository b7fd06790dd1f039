"""A variant after the data: its share goes on rising as within them, and raises Rt."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from rtjax.forecasting.protocol import Seed
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals.ahead import Kept

DECAY = np.exp(-1 / priors.ADVANTAGE_DAYS)
MOST_LOG_ODDS = 200.0

_CHANCES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_FURTHEST = 365  # days after the data, beyond which no date is given
TINY = 1e-100  # infections, so that the share is defined once they have died out


class Competition:
    """An ``Effect``, which takes the steps of ``Variant.effect``. Its lists hold an array of draws for each day."""

    def __init__(self, kept: Kept, variance_ratio: float, seed: Seed) -> None:
        self.past = np.array(kept.of("_variant_mix").T, float)
        self.log_odds = list(np.array(kept.of("_variant_log_odds").T, float))
        self.log_advantages: list[np.ndarray] = []
        self.others_parts: list[np.ndarray] = []
        self.level, self.sd = np.log(kept.of("variant_advantage")), kept.of("variant_advantage_sd")
        self.swing, self.variance_ratio = kept.of("_variant_log_advantage") - self.level, variance_ratio
        self.rng = seed.stream("variant")

    def odds(self, days: int) -> Float[np.ndarray, "day draw"]:
        """On the last so many days. Before the first that is known, they are as on that."""
        known = np.array(self.log_odds[-days:]).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
        return np.exp(np.pad(known, ((days - len(known), 0), (0, 0)), mode="edge"))

    def advance(self, sources: Float[np.ndarray, "lag draw"], log_rt: Float[np.ndarray, " draw"]) -> np.ndarray:
        push, noise = self.rng.standard_normal((2, len(log_rt)))
        self.swing = DECAY * self.swing + self.sd * np.sqrt(1 - DECAY**2) * push
        odds = self.odds(len(sources))
        each = (sources + TINY) / (1 + odds)
        own, others = np.sum(each * odds, axis=0), each.sum(axis=0)
        raised = own * np.exp(self.level + self.swing)
        precision = np.exp(log_rt - self.past[-1]) / self.variance_ratio / (1 / raised + 1 / others)
        self.log_odds.append(np.log(raised / others) + noise / np.sqrt(precision + priors.MOST_DRIFT**-2))
        self.log_advantages.append(self.level + self.swing)
        self.others_parts.append((own + others) / (raised + others))
        return np.log((own * np.exp(self.level) + others) / (own + others))


def dominance(
    log_odds: Float[np.ndarray, "*draw step"], slope: Float[np.ndarray, "*draw"], first_day: int, last_day: int
) -> pd.DataFrame:
    """The days by which, with each chance, it causes most infections. Past the forecast its log odds go straight on."""
    steps, last = log_odds.shape[-1], log_odds[..., -1]
    within = np.max((log_odds <= 0) * np.arange(1, steps + 1), axis=-1)
    beyond = np.where(slope > 0, steps - 1 + np.ceil(-last / np.maximum(slope, 1e-9)), np.inf)
    days = first_day + np.quantile(np.where(last > 0, within, beyond), _CHANCES, method="inverted_cdf")
    reached = days <= last_day + _FURTHEST
    return pd.DataFrame({"day": days[reached].astype(np.int64), "chance": _CHANCES[reached]})
