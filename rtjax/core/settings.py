"""Settings of models and engines: frozen dataclasses whose fields serve Python, run files, ``--set`` and help."""

import dataclasses
import datetime
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar, get_type_hints

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from rtjax.errors import InputError, suggest

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Fraction = Annotated[float, Field(gt=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Uncertainty = tuple[NonNegative, NonNegative] | None
"""The sds of a time's mean and of its sd."""

REQUIRED: Any = type("Required", (), {"__repr__": lambda self: "required"})()

_S = TypeVar("_S", bound="Settings")
_folder: ContextVar[Path] = ContextVar("folder", default=Path())


def setting(default: object = REQUIRED, *, help: str, example: str = "") -> Any:
    """A field of a ``Settings`` class. One without a default needs an ``example``, as typed after ``--set KEY=``."""
    return dataclasses.field(default=default, metadata={"help": help, "example": example})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Converts and checks each field by its annotation. Subclasses put rules across fields in ``check``."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is REQUIRED:
                raise InputError(_missing(field))
            object.__setattr__(self, field.name, _convert(type(self), field, value))
        self.check()

    def check(self) -> None:
        """Raise ``InputError`` if the settings contradict each other."""


class Keyed(dict[Any, Any]):
    """The value of a setting that has keys. Like its settings it can be hashed, so it must not be changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


class Description(NamedTuple):
    """One setting, as ``rtjax models`` lists it."""

    name: str
    default: Any
    help: str
    example: str


def describe(cls: type) -> list[Description]:
    """The settings of a class, in order. The default of a required one is ``REQUIRED``."""
    return [
        Description(field.name, field.default, field.metadata.get("help", ""), field.metadata.get("example", ""))
        for field in dataclasses.fields(cls)
    ]


def build(cls: type[_S], values: Mapping[str, object]) -> _S:
    """An instance from a run file's table or from ``--set``, where any value may still be text."""
    names = [field.name for field in dataclasses.fields(cls)]
    cleaned = {key.replace("-", "_"): value for key, value in values.items()}
    for key in cleaned:
        if key not in names:
            raise InputError(f"{cls.__name__} has no setting {key!r}. {suggest(key, names)}")
    return cls(**cleaned)


def to_plain(value: object) -> Any:
    """Settings as JSON values, from which ``build`` makes equal settings without reading any file.

    A value of a class of its own takes part by having a ``to_plain`` method.
    """
    if hasattr(value, "to_plain"):
        return value.to_plain()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: to_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Within this context, files named by settings are looked for from ``folder``: a run file's own."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def locate(path: str | Path) -> Path:
    """Where the file that a setting names is."""
    return _folder.get() / Path(path).expanduser()


@cache
def _adapter(cls: type, name: str) -> TypeAdapter[Any]:
    hint = get_type_hints(cls, include_extras=True)[name]
    config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    return TypeAdapter(tuple[hint], config=config)  # type: ignore[valid-type]  # a bare dataclass refuses a config


def _readings(value: object) -> Iterator[object]:
    """What a value may mean, most literal first: text can also be nothing, a TOML value or a comma list."""
    yield value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str):
        return
    if value.strip().lower() in ("", "none"):
        yield None
        yield ()
        return
    try:
        yield tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        yield [part.strip() for part in value.split(",")]
    else:
        yield [value]


def _convert(cls: type, field: dataclasses.Field[Any], value: object) -> Any:
    reasons = []
    for reading in _readings(value):
        try:
            return _adapter(cls, field.name).validate_python((reading,))[0]
        except ValidationError as error:
            reasons.append(error.errors()[0])
    # A complaint about the content says more than "this is not a list" about the raw text.
    reason = next((r for r in reasons if not r["type"].endswith("_type")), reasons[0])
    cause = reason.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        raise InputError(f"Setting {field.name}: {cause}")
    example = field.metadata.get("example")
    hint = f" For example: {field.name}={example}" if example else ""
    raise InputError(f"Setting {field.name} cannot be {value!r:.80}. {reason['msg']}.{hint}")


def _missing(field: dataclasses.Field[Any]) -> str:
    name, example = field.name, field.metadata["example"]
    flag = f"--{name.replace('_', '-')} " if name in ("generation_time", "delay") else f"--set {name}="
    return (
        f"The setting {name} is required. {field.metadata['help']} "
        f'For example: {flag}{example} (in Python, {name}="{example}").'
    )
