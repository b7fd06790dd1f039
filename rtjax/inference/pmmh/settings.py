"""The settings of the engine ``pmmh``."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from rtjax.core.settings import Count, Probability, Settings, setting
from rtjax.errors import InputError
from rtjax.inference.particle.engine import Resampling
from rtjax.inference.particle.rounding import Precision, precision_setting


@dataclass(frozen=True, kw_only=True)
class PMMHSettings(Settings):
    chains: Annotated[int, Field(ge=2, le=64)] = setting(4, help="Chains, run on as many cores as there are.")
    warmup: Count = setting(
        500, help="Iterations of each chain that tune the proposals; tripled for a model of counts."
    )
    draws: Annotated[int, Field(ge=20, le=100_000)] = setting(500, help="Draws kept from each chain, evenly spaced.")
    ess: Count | None = setting(
        None,
        help="Run until each parameter has this effective sample size. The default is 400, or less with few draws.",
    )
    max_iterations: Count = setting(20_000, help="Iterations of each chain after which to stop, converged or not.")
    particles: Annotated[int, Field(ge=2)] | None = setting(
        None, help="Particles in each filter. By default they are chosen from the variance of the log likelihood."
    )
    filter: Literal["auto", "guided", "bootstrap"] = setting(
        "auto", help="guided steers particles towards the data; auto uses it where it works, and bootstrap elsewhere."
    )
    resampling: Resampling = setting("systematic", help="systematic or multinomial.")
    ess_threshold: Probability = setting(0.5, help="Resample when the effective share of particles is below this.")
    precision: Precision = precision_setting()

    @property
    def wanted_ess(self) -> float:
        """``ess``, or its default."""
        return self.ess or min(400, 0.4 * self.chains * self.draws)

    def check(self) -> None:
        if self.max_iterations < self.draws:
            raise InputError(f"Setting max_iterations must be at least draws ({self.draws}). Raise it, or lower draws.")
        if self.ess is not None and self.ess > 0.8 * self.chains * self.draws:
            raise InputError(
                f"Setting ess cannot be reached with {self.chains * self.draws} draws in all. "
                f"Raise draws to at least {-(-self.ess * 5 // (4 * self.chains))}, or lower ess."
            )
