"""The settings of ``ekf``, and the choice of its form."""

from dataclasses import dataclass

import jax
import numpy as np

from rtjax.core.settings import setting
from rtjax.errors import InputError
from rtjax.inference.ekf.forms import Direct, Lagged, Steps
from rtjax.inference.gaussian.driver import GaussianFilter
from rtjax.inference.gaussian.flat import Flat
from rtjax.inference.gaussian.system import System
from rtjax.statespace.filter_forms import Subdaily, offers
from rtjax.statespace.protocol import Problem, Series


@dataclass(frozen=True, kw_only=True)
class EKF(GaussianFilter):
    """The extended Kalman filter, with a Rauch-Tung-Striebel smoother. A saved fit can take further rows."""

    smooth: bool | None = setting(
        None,
        help="Whether each day's estimate also uses later data. By default yes for your own model, no for sird.",
    )

    def system(self, flat: Flat, problem: Problem) -> tuple[System, Series]:
        model, series = problem.dynamics, problem.series
        if switches := flat.initial.switches + flat.transition.switches:
            raise InputError(f"ekf cannot follow the discrete site {switches[0][0]!r}. Use mixture or particle.")
        if not offers(model, Subdaily):
            index = np.arange(len(jax.tree.leaves(series)[0]))
            before = jax.tree.map(lambda leaf: leaf[np.maximum(index - 1, 0)], series.inputs)
            return Lagged(flat, self.smooth is not False), series._replace(inputs=Steps(index, before, series.inputs))
        if self.smooth and model.causal:
            raise InputError("The smoother uses later data, which causal forbids. Leave out causal or engine.smooth.")
        return Direct(flat, bool(self.smooth), model.substeps), series
