"""How fast a disease is spreading (Rt), how sure that is, and what comes next.

Names are imported when first used, so ``import rtjax`` is instant and changes no JAX setting.
"""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtjax.errors import InferenceError, InputError, Notice, RtjaxError

if TYPE_CHECKING:
    from rtjax import baselines, datasets, inference, kernels, models, statespace
    from rtjax.batches import batch
    from rtjax.core.compile_cache import use_compile_cache
    from rtjax.delays.fitting import delay
    from rtjax.evaluation.agreement import pae
    from rtjax.evaluation.backtesting import backtest
    from rtjax.evaluation.comparison import compare
    from rtjax.evaluation.stacked_forecasts import stacking
    from rtjax.fatality.fitting import severity
    from rtjax.hubs.hub import Hub
    from rtjax.panels.panel import Panel
    from rtjax.statespace.stacking import stack
    from rtjax.workflow.filtering import particle_filter
    from rtjax.workflow.fitting import fit
    from rtjax.workflow.likelihood import bind, log_likelihood
    from rtjax.workflow.many import FailedFit, fit_many
    from rtjax.workflow.maximising import maximum_likelihood, profile_likelihood
    from rtjax.workflow.result import Fit, load
    from rtjax.workflow.scenarios import plot_scenarios
    from rtjax.workflow.simulation import simulate

__version__ = "0.1.0"
_IMPORTED = time.time()

__all__ = [
    "FailedFit",
    "Fit",
    "Hub",
    "InferenceError",
    "InputError",
    "Notice",
    "Panel",
    "RtjaxError",
    "backtest",
    "baselines",
    "batch",
    "bind",
    "compare",
    "datasets",
    "delay",
    "fit",
    "fit_many",
    "inference",
    "kernels",
    "load",
    "log_likelihood",
    "maximum_likelihood",
    "models",
    "pae",
    "particle_filter",
    "plot_scenarios",
    "profile_likelihood",
    "severity",
    "simulate",
    "stack",
    "stacking",
    "statespace",
    "use_compile_cache",
]

_HOMES = {
    "Fit": "workflow.result",
    "use_compile_cache": "core.compile_cache",
    "Hub": "hubs.hub",
    "load": "workflow.result",
    "fit": "workflow.fitting",
    "fit_many": "workflow.many",
    "FailedFit": "workflow.many",
    "simulate": "workflow.simulation",
    "delay": "delays.fitting",
    "severity": "fatality.fitting",
    "bind": "workflow.likelihood",
    "stack": "statespace.stacking",
    "log_likelihood": "workflow.likelihood",
    "maximum_likelihood": "workflow.maximising",
    "profile_likelihood": "workflow.maximising",
    "plot_scenarios": "workflow.scenarios",
    "batch": "batches",
    "backtest": "evaluation.backtesting",
    "pae": "evaluation.agreement",
    "compare": "evaluation.comparison",
    "stacking": "evaluation.stacked_forecasts",
    "Panel": "panels.panel",
    "particle_filter": "workflow.filtering",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"rtjax.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"rtjax.{name}")
    raise AttributeError(f"module 'rtjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
