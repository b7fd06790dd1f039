"""What rtjax tells the user when something is wrong: errors stop a run, notices travel with its results."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal


class RtjaxError(Exception):
    """A failure whose message is written for the user. The CLI prints it without a traceback."""

    exit_status = 1


class InputError(RtjaxError, ValueError):
    """Bad data or settings. The message names the file, row or setting, and the fix."""

    exit_status = 2


class InferenceError(RtjaxError, RuntimeError):
    """The engine found no usable answer. The message says what to try."""


@dataclass(frozen=True)
class Notice:
    """Something that the user should know about a result, in plain words.

    ``code`` is a stable name, explained in ``core/notices.toml``. A ``note`` says what was done with the data, a
    ``warning`` calls for care, and ``unreliable`` means that the numbers must not be used as they stand.
    """

    code: str
    message: str
    level: Literal["note", "warning", "unreliable"] = "warning"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The sentence that ends an error about an unknown name: the nearest choice, and all of them."""
    known = list(choices)
    nearest = get_close_matches(word, known, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(known)}." if known else "There is nothing to choose from."


def first_few(names: Sequence[str], most: int = 8) -> str:
    """The names for a message, with a count in the place of those beyond ``most``."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
