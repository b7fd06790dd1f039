"""The settings of ``mixture``."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from rtjax.core.settings import setting
from rtjax.errors import InputError
from rtjax.inference.gaussian.driver import GaussianFilter
from rtjax.inference.gaussian.flat import Flat
from rtjax.inference.gaussian.system import System
from rtjax.inference.mixture.kernel import Switching
from rtjax.inference.mixture.regimes import regimes_of
from rtjax.statespace.filter_forms import ExactMoments, offers
from rtjax.statespace.protocol import Problem, Series


@dataclass(frozen=True, kw_only=True)
class Mixture(GaussianFilter):
    """A few Gaussians for each regime. The filter looks at no later data, and a saved fit can take further rows."""

    components: Annotated[int, Field(ge=1, le=256)] = setting(20, help="Gaussians kept for each regime (N).")
    moments: Literal["exact", "linearised", "unscented"] | None = setting(
        None, help="How a Gaussian takes a step: exact where the model offers that, otherwise linearised; or unscented."
    )

    def system(self, flat: Flat, problem: Problem) -> tuple[System, Series]:
        offered = offers(problem.dynamics, ExactMoments)
        if self.moments == "exact" and not offered:
            raise InputError("This model offers no exact moments. Set engine.moments to linearised or unscented.")
        if not flat.size:
            raise InputError("mixture needs a state with a continuous part. Use the engine particle or pmmh.")
        moments = self.moments or ("exact" if offered else "linearised")
        return Switching(regimes_of(flat, problem), flat, self.components, moments), problem.series
