"""HTML from the package's templates. Every value is escaped."""

import base64
from functools import cache
from typing import NamedTuple

import jinja2
import pandas as pd

from rtjax.results import text

MOST_ROWS = 60


class PageTable(NamedTuple):
    """A table as text, ready for the template's macro."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    omitted: int


def as_table(frame: pd.DataFrame, most: int = MOST_ROWS) -> PageTable:
    rows = [[text.number(value) for value in row] for row in frame.head(most).itertuples(index=False)]
    numeric = [kind.kind in "iuf" for kind in frame.dtypes]
    return PageTable([str(name).replace("_", " ") for name in frame.columns], rows, numeric, max(0, len(frame) - most))


def page(template: str, **values: object) -> str:
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rtjax.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": text.number, "base64": lambda raw: base64.b64encode(raw).decode()}
    return environment
