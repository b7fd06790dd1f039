"""``--model FILE.py:CLASS``: the one place where rtjax runs code that a user names."""

import inspect
import sys
import tomllib
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rtjax.errors import InputError, RtjaxError, suggest
from rtjax.planning.run_files import TABLES

if TYPE_CHECKING:  # it needs JAX, which --help must not import
    from rtjax.statespace.protocol import StateSpaceModel

_MODULE = "rtjax_model_file"


def names_file(model: str) -> bool:
    return ".py:" in model.lower() or model.lower().endswith(".py")


def load_model(model: str, settings: dict[str, str]) -> tuple[object, dict[str, str]]:
    """An object of the class, made with the model's part of ``settings`` as arguments; and the other settings."""
    file, _, name = model.rpartition(":") if not model.lower().endswith(".py") else (model, "", "")
    path = Path(file).expanduser()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--model: cannot read {path}: {error.strerror}.") from None
    if not name:
        raise InputError(f"--model: name the class too, as in {path}:MyModel.")
    others = {key: value for key, value in settings.items() if key.partition(".")[0] in set(TABLES) - {"model"}}
    arguments = {k.removeprefix("model.").replace("-", "_"): _value(v) for k, v in settings.items() if k not in others}
    with _blamed_on(path):
        found = _run(path, source)
        if not callable(cls := found.get(name)):
            models = [key for key, value in found.items() if isinstance(value, type) and hasattr(value, "transition")]
            raise InputError(f"--model: {path} has no class {name!r}. {suggest(name, models)}")
        try:
            inspect.signature(cls).bind(**arguments)
        except TypeError as error:
            message = f"{name}{inspect.signature(cls)}: {error}. Each --set KEY=VALUE is one of its arguments."
            raise InputError(f"--model: cannot make {message}") from None
        made = cls(**arguments)
        if type(made).__module__ == _MODULE:
            type(made)._rtjax_source = source.decode(errors="replace")  # so that a batch notices an edit
        _try_out(made)
    return made, others


def _run(path: Path, source: bytes) -> dict[str, object]:
    """As a script would run, but not as ``__main__``. The module is then forgotten, so Dask sends its code along."""
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.append(str(path.resolve().parent))
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    finally:
        del sys.modules[_MODULE]
    return vars(module)


def _try_out(model: "StateSpaceModel") -> None:
    """Trace the four functions now, while a fault can be put down to a line of the file."""
    from rtjax.planning.plans import make_plan

    _ = make_plan(model).model.needs


def _value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except RtjaxError:
        raise
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        lines = [error.lineno] if isinstance(error, SyntaxError) else lines
        where, reason = f"{path}, line {lines[-1]}" if lines else path, str(error).strip().partition("\n")[0]
        raise InputError(f"{where}: {type(error).__name__}: {reason:.300}") from error
