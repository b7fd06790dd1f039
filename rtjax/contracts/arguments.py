"""What the public functions take for their model, engine and cluster."""

from typing import TYPE_CHECKING, TypeAlias, Union

from rtjax.contracts.components import Baseline, Engine, Model

if TYPE_CHECKING:
    from distributed import Client

    from rtjax.statespace.protocol import StateSpaceModel

ModelChoice: TypeAlias = Union[str, Model, Baseline, "StateSpaceModel", None]
"""A name, an object from ``rtjax.models`` or ``rtjax.baselines``, or a user's own model. ``None`` is the default."""

EngineChoice: TypeAlias = str | Engine | None

Scheduler: TypeAlias = Union[str, "Client", None]
"""The address of a Dask scheduler, or a client of one."""
