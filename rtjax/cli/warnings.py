"""``rtjax warnings``."""

from itertools import groupby
from typing import Annotated

import typer

from rtjax.cli.printing import entry, say
from rtjax.core.notice_codes import explanations
from rtjax.errors import InputError, suggest

_CODE = "As printed in brackets after a note or a warning. The default is all."


def command(code: Annotated[str | None, typer.Argument(metavar="[CODE]", help=_CODE)] = None) -> None:
    """Say what a note or a warning means, and what to do about it."""
    known = explanations()
    if not (found := [each for each in known if code is None or code.strip("[]") in each.codes]):
        guess = suggest(code or "", (name for each in known for name in each.codes)).partition("Choose from")[0]
        raise InputError(f"No warning has the code {code!r:.60}. {guess}For the list: rtjax warnings")
    for topic, entries in groupby(found, lambda each: each.topic):
        say(topic)
        for each in entries:
            say(f"  {', '.join(each.codes)}")
            entry("", f"{each.meaning} What to do: {each.advice}".replace("`", ""), 4)
        say()
