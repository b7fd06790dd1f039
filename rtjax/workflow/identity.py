"""Whether two of a user's objects are the same model, so that what was compiled for one can serve the other."""

import hashlib
import sys
import sysconfig
import types
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

_PLAIN = (str, bytes, int, float, complex, bool, type(None))
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


class _Same:
    """Equal only for one object, which it keeps alive."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.thing is self.thing


def fingerprint(thing: object) -> Hashable:
    """It changes with an object's attributes, its class's, and the globals and closures that its methods read."""
    return _Fingerprinter().read(thing)


class _Fingerprinter:
    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, object]] = {}

    def read(self, thing: object, names: tuple[str, ...] = ()) -> Hashable:
        """``names`` are those that the code at hand mentions: the part of a module that it may read."""
        if type(thing) in _PLAIN:
            return type(thing).__name__, repr(thing)
        if isinstance(thing, pd.DataFrame):
            columns = ((name, _column(values)) for name, values in thing.items())
            return tuple(thing.index.names), _column(thing.index), tuple(columns)
        if hasattr(type(thing), "__array__") and not isinstance(thing, type):
            return self._array(thing)
        if isinstance(thing, types.ModuleType) and not _is_library(getattr(thing, "__file__", None), thing.__name__):
            return tuple((name, self.read(vars(thing)[name])) for name in names if name in vars(thing))
        if id(thing) in self.seen:
            return self.seen[id(thing)][0]
        self.seen[id(thing)] = len(self.seen), thing
        if isinstance(thing, Mapping | list | tuple | set | frozenset):
            return type(thing), tuple(map(self.read, thing.items() if isinstance(thing, Mapping) else thing))
        return self._code_or_object(thing)

    def _array(self, thing: object) -> Hashable:
        try:
            values = np.asarray(thing)
        except TypeError:  # a random key
            return _Same(thing)
        return (
            str(values.dtype),
            values.shape,
            self.read(values.tolist()) if values.dtype == object else _digest(values),
        )

    def _code_or_object(self, thing: object) -> Hashable:
        if isinstance(thing, types.FunctionType) and not _is_library(thing.__code__.co_filename, thing.__module__):
            names = _names(thing.__code__)
            cells = [cell.cell_contents for cell in thing.__closure__ or () if _is_filled(cell)]
            read = [thing.__globals__[name] for name in names if name in thing.__globals__]
            parts = (*cells, *read, thing.__defaults__, thing.__kwdefaults__)
            return thing.__code__, tuple(self.read(part, names) for part in parts)
        if isinstance(thing, type):
            own = [base for base in thing.__mro__ if _has_own_code(base)]
            kept = [
                [(k, v) for k, v in vars(base).items() if k == "__call__" or not k.startswith(("__", "_abc"))]
                for base in own
            ]
            return _Same(thing), self.read(kept)
        wrapped = [getattr(thing, name, None) for name in ("__func__", "__self__", "fget", "func", "args", "keywords")]
        if callable(thing) or isinstance(thing, property | classmethod | types.ModuleType):
            inner = None if isinstance(thing, types.ModuleType) else [*wrapped, getattr(thing, "__wrapped__", None)]
            if not _has_own_code(type(thing)):
                return _Same(thing), self.read(inner)
        slots = [getattr(thing, name, None) for name in getattr(type(thing), "__slots__", ())]
        if not hasattr(thing, "__dict__") and not slots:
            return thing if isinstance(thing, Hashable) else _Same(thing)
        return self.read(type(thing)), self.read(getattr(thing, "__dict__", None)), self.read(slots)


def _column(column: pd.Series | pd.Index) -> Hashable:
    values = column.to_numpy()
    return str(column.dtype), _digest(np.array(repr(values.tolist())) if values.dtype == object else values)


def _digest(values: np.ndarray) -> bytes:
    return hashlib.sha256(values.tobytes()).digest()


def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for part in code.co_consts if isinstance(part, types.CodeType) for name in _names(part))
    return tuple(dict.fromkeys((*code.co_names, *inner)))


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()


def _has_own_code(cls: type) -> bool:
    module = sys.modules.get(cls.__module__)
    return module is None or not _is_library(getattr(module, "__file__", None), cls.__module__)


def _is_library(file: str | None, module: str | None) -> bool:
    """A library's code does not change while a program runs."""
    if module == "__main__":
        return False
    return file is None or file.startswith((*_LIBRARIES, "<frozen")) or str(module).partition(".")[0] == "rtjax"
