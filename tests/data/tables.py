"""Small files for the tests of reading."""

import io

import numpy as np

from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read

COUNTS = np.random.default_rng(1).poisson(60, 24).tolist()


def csv(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=False))]) + "\n"


def load(source, needs=None, **options):
    """Text and bytes are read as a stream, so messages name Python's arguments."""
    if isinstance(source, str | bytes):
        source = io.BytesIO(source.encode() if isinstance(source, str) else source)
    return read(source, needs or Needs(), ReadOptions(**options))


def dates(observations, role="cases"):
    return [observations.calendar.label(day) for day in observations.counts(role).day]


def values(observations, role="cases", group=None):
    return observations.counts(role, group).value.tolist()


def told(observations):
    return {notice.code: notice for notice in observations.notices}
