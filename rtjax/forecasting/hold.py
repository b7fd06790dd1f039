"""The forecaster that answers what follows if nothing changes."""

from typing import ClassVar

import numpy as np

from rtjax.forecasting.protocol import Course, Past, Seed


class Hold:
    """Each draw keeps its Rt, and its rate of reporting."""

    name: ClassVar[str] = "hold"

    def course(self, past: Past, days: int, seed: Seed) -> Course:
        return Course(np.repeat(past.log_rt[-1:], days, axis=0))
