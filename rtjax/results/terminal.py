"""Text for a terminal. It imports nothing heavy, because the CLI needs it before any command has started."""

import re

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Text with the characters that could steer a terminal, or cannot be encoded, spelled out."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
