"""The last check on a posterior: no answer holds NaN or infinity."""

import numpy as np

from rtjax.contracts.posterior import STATISTICS, Posterior
from rtjax.data.observations import Calendar
from rtjax.errors import InferenceError

_ADVICE = "Check the data and the settings around there, shorten --horizon, or try another --engine."


def require_finite(posterior: Posterior, calendar: Calendar) -> None:
    """Raise ``InferenceError`` unless every day of every variable is either finite or wholly without a value."""
    valued: dict[str, bool] = {}
    for name, draws in posterior.series.items():
        finite = np.isfinite(draws).all(axis=(0, 1))
        if not finite.all():
            _refuse(name, ~(finite | np.isnan(draws).all(axis=(0, 1))), posterior, calendar)
        valued[name] = bool(finite.any())
    for name, table in posterior.exact.items():
        _refuse(name, np.isinf(table), posterior, calendar)
        valued[name] = bool(np.isfinite(table[..., STATISTICS.index("median")]).any())
    if not valued.get("rt", any(valued.values())):
        raise InferenceError("The fit gave no estimate on any day. Give more data, or try another model.")
    for name, draws in (posterior.parameters | posterior.matrices).items():
        if not np.isfinite(draws).all():
            raise InferenceError(f"The fit gave values of {name} that are not finite. Try another --engine.")


def _refuse(name: str, broken: np.ndarray, posterior: Posterior, calendar: Calendar) -> None:
    if broken.any():
        days = calendar.labels(posterior.days[broken.reshape(len(broken), -1).any(axis=1)])
        raise InferenceError(f"The fit gave values of {name} that are not finite, on {days}. {_ADVICE}")
