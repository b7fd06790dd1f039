"""Dataclasses as pytrees."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)


def pytree(cls: Class) -> Class:
    """Registers a dataclass. Its fields are children, but for those with ``metadata={"static": True}``.

    JAX's ``register_dataclass`` will not do: the structures of two classes with as many fields compare equal, and
    only their hashes differ. When those collide in ``jit``'s table, one model runs with the other's compiled code.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in static]
    keys = [jax.tree_util.GetAttrKey(name) for name in children]

    def flatten(node: Any) -> tuple[list[Any], Hashable]:
        return [getattr(node, name) for name in children], tuple(getattr(node, name) for name in static)

    def flatten_with_keys(node: Any) -> tuple[list[tuple[Any, Any]], Hashable]:
        values, settings = flatten(node)
        return list(zip(keys, values, strict=True)), settings

    def unflatten(settings: Any, values: Iterable[Any]) -> Any:
        return cls(**dict(zip(static + children, (*settings, *values), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
