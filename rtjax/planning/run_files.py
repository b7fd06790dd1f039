"""Run files: the settings of a fit in TOML, with no data."""

import os
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtjax.errors import InputError, suggest

TABLES = ("model", "engine", "data", "priors")
_VALUES = ("horizon", "seed", "weekly", "disease", "title")
_MOST_BYTES = 2**22


@dataclass(frozen=True)
class RunFile:
    """What a run file says. ``model`` and ``engine`` hold ``name`` and settings; ``data`` holds read options."""

    folder: Path = Path()
    model: dict[str, Any] = field(default_factory=dict)
    engine: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)
    horizon: Any = None
    seed: Any = None
    weekly: Any = None
    disease: Any = None
    title: Any = None


def read_run_file(path: str | os.PathLike[str]) -> RunFile:
    """Read a run file and check its layout. Its settings are checked when they are built."""
    path = Path(path).expanduser()
    content = _parse(path)
    for key, value in content.items():
        if key not in (*TABLES, *_VALUES):
            raise InputError(
                f"{path} has {key!r} at its top level. A model's settings go under [model]. "
                f"{suggest(key, (*TABLES, *_VALUES))}"
            )
        if key in TABLES and not isinstance(value, dict):
            example = "start = 2024-03-31" if key == "data" else f'name = "{value}"'
            example = 'rt_amplitude = "lognormal:0.1,0.05"' if key == "priors" else example
            raise InputError(f"In {path}, {key} must be a table. Write [{key}], and below it, for example: {example}")
        if key in TABLES and not isinstance(value.get("name", ""), str):
            raise InputError(f"In {path}, the name under [{key}] must be text in quotes.")
        if key in TABLES and (misplaced := [name for name in _VALUES if name in value and key != "priors"]):
            raise InputError(f"In {path}, {misplaced[0]} is under [{key}]. Move it above the first table.")
    return RunFile(folder=path.parent, **content)


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the run file {path}: {error.strerror}.") from None
    if len(raw) > _MOST_BYTES:
        raise InputError(f"{path} is larger than {_MOST_BYTES // 2**20} MB, the limit for a run file.")
    try:
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"The run file {path} is not text in UTF-8. Save it in that encoding.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'The run file {path} is not valid TOML: {error}. Text needs quotes, as in delay = "gamma:7,3.5".'
        ) from None
