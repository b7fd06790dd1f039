"""The nowcast to beat: a chain ladder, with negative binomial errors fitted to its own earlier nowcasts."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

WINDOW = 60  # dates behind the development factors, and earlier nowcasts behind the errors


def chain_ladder(table: pd.DataFrame, longest: int, rng: np.random.Generator, draws: int = 2000) -> np.ndarray:
    """Draws (draw, date) of the final counts of the last ``longest`` dates, from ``date, report_date, cases``."""
    cells = table.assign(delay=(table["report_date"] - table["date"]).dt.days)
    wide = cells.pivot_table("cases", "date", "delay", aggfunc="sum").reindex(columns=range(longest + 1))
    totals = wide.fillna(0).to_numpy().cumsum(axis=1)[::-1]  # (age, delay)

    def growth(origin: int) -> np.ndarray:
        """The log of the growth from delay 0 to each delay, as it looked ``origin`` days ago."""
        rows = [totals[origin + delay : origin + WINDOW] for delay in range(1, longest + 1)]
        return np.cumsum([0, *(np.log(r[:, d + 1].sum() / r[:, d].sum()) for d, r in enumerate(rows))])

    origins = np.arange(1, min(WINDOW, len(totals) - longest - 1))
    past, now = np.array([growth(origin) for origin in origins]), growth(0)
    result = []
    for age in range(longest):
        reached = np.minimum(age + origins, longest)
        seen = totals[origins + age, age]
        expected = (seen + 0.5) * np.expm1(past[origins - 1, reached] - past[:, age]) + 1e-3
        size = _size(totals[origins + age, reached] - seen, expected)
        mean = (totals[age, age] + 0.5) * np.expm1(now[-1] - now[age]) + 1e-3
        result.append(totals[age, age] + rng.negative_binomial(size, size / (size + mean), draws))
    return np.column_stack(result[::-1])


def _size(counts: np.ndarray, means: np.ndarray) -> float:
    def cost(log_size: float) -> float:
        return -stats.nbinom.logpmf(counts, np.exp(log_size), 1 / (1 + means / np.exp(log_size))).sum()

    return float(np.exp(optimize.minimize_scalar(cost, bounds=(-2, 7), method="bounded").x))
