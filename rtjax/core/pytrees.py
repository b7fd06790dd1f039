"""Dataclasses as pytrees."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)


def derived(*, static: bool = False) -> Any:
    """A field that is no argument of its class, and is filled in later."""
    return dataclasses.field(default=None, init=False, repr=False, compare=False, metadata={"static": static})


def pytree(cls: Class) -> Class:
    """Registers a dataclass. Its fields are children, but for those with ``metadata={"static": True}``.

    Those with ``metadata={"host": True}`` are left behind: within ``jit`` they are None.

    JAX's ``register_dataclass`` will not do: the structures of two classes with as many fields compare equal, and
    only their hashes differ. When those collide in ``jit``'s table, one model runs with the other's compiled code.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    left = {field.name: None for field in fields if field.metadata.get("host")}
    children = [field.name for field in fields if field.name not in (*static, *left)]
    keys = [jax.tree_util.GetAttrKey(name) for name in children]

    def flatten(node: Any) -> tuple[list[Any], Hashable]:
        return [getattr(node, name) for name in children], tuple(getattr(node, name) for name in static)

    def flatten_with_keys(node: Any) -> tuple[list[tuple[Any, Any]], Hashable]:
        values, settings = flatten(node)
        return list(zip(keys, values, strict=True)), settings

    def unflatten(settings: Any, values: Iterable[Any]) -> Any:
        node: Any = object.__new__(cls)
        vars(node).update(zip(static + children, (*settings, *values), strict=True), **left)
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
