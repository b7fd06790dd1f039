"""What the code of each notice means, and what to do about it. The entries are in ``notices.toml``."""

import tomllib
from importlib import resources
from typing import NamedTuple


class Explanation(NamedTuple):
    topic: str
    codes: tuple[str, ...]
    meaning: str
    advice: str


def explanations() -> list[Explanation]:
    """A code that several parts raise has one under each topic."""
    text = resources.files(__package__).joinpath("notices.toml").read_text(encoding="utf-8")
    return [
        Explanation(topic, tuple(codes.split()), *words)
        for topic, entries in tomllib.loads(text).items()
        for codes, words in entries.items()
    ]
