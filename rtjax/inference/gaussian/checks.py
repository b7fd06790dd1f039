"""Whether a Gaussian filter's answer can be used: judged on the device, and put into words on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from rtjax.data.observations import Calendar
from rtjax.errors import InferenceError, Notice
from rtjax.inference.gaussian.draws import Faults
from rtjax.inference.gaussian.parameters import Integral
from rtjax.inference.gaussian.system import Task
from rtjax.statespace.filter_forms import Subdaily, offers

_SURPRISING = 25.0  # five standard deviations
_LEAST_EFFECTIVE = 30
_ADVICE = "Check the data there, allow more noise, keep positive states as logarithms, or use a particle engine."


class Checks(NamedTuple):
    faults: Faults
    """In any of the filters."""
    surprising: Bool[Array, " day"]
    lost_track: Bool[Array, ""]
    no_nodes: Bool[Array, ""]
    few_nodes: Bool[Array, ""]

    @property
    def passed(self) -> Bool[Array, ""]:
        faulty = self.faults.broken.any() | self.faults.excluded.any()
        return ~(faulty | self.lost_track | self.no_nodes | self.few_nodes)


def checked(task: Task, faults: Faults, surprise: jax.Array, integral: Integral | None) -> Checks:
    """From the ``faults`` by (filter, day), and one filter's ``surprise`` by day."""
    # Interpolated values are not independent data, so their innovations mean nothing.
    surprising = (surprise > _SURPRISING) & (not offers(task.model, Subdaily))
    return Checks(
        Faults(*(fault.any(axis=0) for fault in faults)),
        surprising,
        lost_track=surprising.sum() > jnp.maximum(task.observed_steps().sum() / 4, 3),
        no_nodes=jnp.asarray(integral is not None and integral.failed),
        few_nodes=jnp.asarray(integral is not None and ~(integral.effective >= _LEAST_EFFECTIVE)),
    )


def require_an_answer(checks: Checks, calendar: Calendar, days: np.ndarray) -> None:
    if checks.no_nodes:
        raise InferenceError(
            "The filter broke down at nearly all values of the parameters. Check that the model can give these "
            "data, keep positive quantities as logarithms, or use the engine pmmh."
        )
    for fault, what in zip(checks.faults, ("broke down", "left the states that the model allows"), strict=True):
        if fault.any():
            raise InferenceError(f"The filter {what} on {calendar.label(days[np.argmax(fault)])}. {_ADVICE}")


def cautions(checks: Checks, integral: Integral | None, calendar: Calendar, days: np.ndarray) -> Iterator[Notice]:
    if integral is not None and checks.few_nodes:
        message = (
            f"The static parameters rest on only {integral.effective:.0f} effective draws. Give them tighter priors, "
            "fix some of them, or use the engine pmmh."
        )
        yield Notice("few-nodes", message, "unreliable")
    if checks.surprising.any():
        labels = calendar.labels(days[np.flatnonzero(checks.surprising)])
        message = f"The data of {labels} lie over five standard deviations from the prediction."
        if checks.lost_track:
            yield Notice("lost-track", f"{message} The filter does not follow these data. {_ADVICE}", "unreliable")
        else:
            yield Notice("surprising-data", f"{message} Estimates for the days after them may be too sure.")
