"""The kind of device that kernels run on."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from rtjax.errors import InputError, suggest

KINDS = ("cpu", "gpu")


def check_kind(kind: str | None) -> None:
    """Refuse a misspelt kind, without starting JAX."""
    if kind is not None and kind not in KINDS:
        raise InputError(f"There is no kind of device called {kind!r}. {suggest(str(kind), KINDS)}")


def find(kind: str) -> list[Any]:
    """This process's devices of one kind."""
    import jax

    check_kind(kind)
    try:
        return list(jax.local_devices(backend=kind))
    except RuntimeError:
        fix = 'install JAX for CUDA, with pip install ".[cuda]" in the rtjax checkout' if kind == "gpu" else "allow it"
        raise InputError(
            f"JAX finds no {kind.upper()} on this machine. Leave out --device, or {fix}, and check JAX_PLATFORMS."
        ) from None


@contextmanager
def using(kind: str | None) -> Iterator[None]:
    """Within this context, kernels run on devices of this kind. ``None`` leaves the choice to JAX."""
    if kind is None:
        yield
        return
    import jax

    with jax.default_device(find(kind)[0]):
        yield


@contextmanager
def on(found: list[Any], place: int) -> Iterator[None]:
    """Within this context, the default is one of these, taken in turn. Naming the only one would compile again."""
    import jax

    with jax.default_device(found[place % len(found)]) if len(found) > 1 else nullcontext():
        yield


def available() -> list[Any]:
    """The devices that an engine may shard over: all those of the kind in use."""
    import jax

    default = jax.default_device.value
    return list(jax.local_devices(backend=getattr(default, "platform", default)))
