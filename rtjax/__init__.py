"""How fast a disease is spreading (Rt), how sure that is, and what comes next.

Names are imported when first used, so ``import rtjax`` is instant and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtjax.errors import InferenceError, InputError, Notice, RtjaxError

if TYPE_CHECKING:
    from rtjax import baselines, datasets, inference, models
    from rtjax.batches import batch
    from rtjax.delays.fitting import delay
    from rtjax.evaluation.agreement import pae
    from rtjax.evaluation.backtesting import backtest
    from rtjax.evaluation.comparison import compare
    from rtjax.workflow.fitting import fit
    from rtjax.workflow.result import Fit, load
    from rtjax.workflow.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "InferenceError",
    "InputError",
    "Notice",
    "RtjaxError",
    "backtest",
    "baselines",
    "batch",
    "compare",
    "datasets",
    "delay",
    "fit",
    "inference",
    "load",
    "models",
    "pae",
    "simulate",
]

_HOMES = {
    "Fit": "workflow.result",
    "load": "workflow.result",
    "fit": "workflow.fitting",
    "simulate": "workflow.simulation",
    "delay": "delays.fitting",
    "batch": "batches",
    "backtest": "evaluation.backtesting",
    "pae": "evaluation.agreement",
    "compare": "evaluation.comparison",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"rtjax.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"rtjax.{name}")
    raise AttributeError(f"module 'rtjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
