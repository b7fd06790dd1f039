"""Messages are written with the command line's flags. For data that came from Python, they name its arguments."""

import json
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from rtjax.errors import InputError, Notice

_VALUE = r"""(?:(?:'[^']*'|"[^"]*")+|[^\s'"]*[^\s'".,;:])"""
_PAIRS = {"column": "columns", "where": "where", "set": "settings"}
_SWITCHES = "cumulative|line-list|sum|wide|weekly"
_NAMES = "start|end|by|model|origins|as-of|others|horizon|delay|generation-time|settings-table"


def for_python(message: str) -> str:
    """``--column cases=n`` becomes ``columns={"cases": "n"}``, and so on."""
    for flag in _PAIRS:
        message = re.sub(rf"(?:--{flag} (?=\S*=|['\"]){_VALUE}(?: (?=--{flag} ))?)+", _pairs, message)
    message = re.sub(rf"rtjax batch --by ({_VALUE})", lambda m: f"rtjax.batch(by={_text(m[1])})", message)
    message = re.sub(rf"--(model|by) (?!or |and )({_VALUE})", lambda m: f"{m[1]}={_text(m[2])}", message)
    message = re.sub(rf"--(no-)?({_SWITCHES})\b", lambda m: f"{m[2].replace('-', '_')}={not m[1]}", message)
    return re.sub(rf"--({_NAMES}|column|where)\b", lambda m: _PAIRS.get(m[1], m[1].replace("-", "_")), message)


def reworded(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    return tuple(replace(notice, message=for_python(notice.message)) for notice in notices)


@contextmanager
def python_errors(wanted: bool = True) -> Iterator[None]:
    """Rewords any ``InputError`` from within, if that is ``wanted``."""
    try:
        yield
    except InputError as error:
        if wanted:
            error.args = (for_python(str(error)),)
        raise


def _pairs(match: re.Match[str]) -> str:
    try:
        words = shlex.split(match[0])
    except ValueError:
        return match[0]
    given = dict(word.partition("=")[::2] for word in words[1::2])
    if words[0] == "--set" and all(key.startswith("data.") for key in given):
        return ", ".join(f"{key[5:]}={v if v.isdecimal() or v == 'N' else _json(v)}" for key, v in given.items())
    return f"{_PAIRS[words[0][2:]]}={_json(given)}"


def _text(word: str) -> str:
    return _json(word.strip("'"))


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
