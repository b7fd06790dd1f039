from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rtjax.forecasting.protocol import Course, Past, Seed


@dataclass(frozen=True)
class Trend:
    persistence: float | None = None
    name: ClassVar[str] = "trend"

    def course(self, past: Past, days: int, seed: Seed) -> Course:
        h = np.arange(1, days + 1)[:, None]
        return Course(
            past.log_rt[-1] * np.exp(-h / past.generation / 5)
            + 0.02 * np.cumsum(seed.stream("x").standard_normal((days, past.log_rt.shape[1])), 0) / np.sqrt(h),
            learned={"persistence": 9.0},
        )
