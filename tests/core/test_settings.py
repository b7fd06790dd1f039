import datetime
import json
from dataclasses import dataclass

import numpy as np
import pytest

from rtjax.core.settings import REQUIRED, Count, Positive, Settings, build, describe, setting, to_plain
from rtjax.data.observations import DateLike
from rtjax.data.options import ReadOptions
from rtjax.epidemiology.durations import DurationLike
from rtjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Example(Settings):
    generation_time: DurationLike = setting(help="Days between infections.", example="gamma:4.7,2.9")
    particles: Count = setting(100, help="")
    population: Positive | None = setting(None, help="")
    smooth: bool = setting(True, help="")
    holidays: tuple[DateLike, ...] = setting((), help="")

    def check(self):
        if self.population is not None and self.population < self.particles:
            raise InputError("too few people")


def example(**values):
    return build(Example, {"generation-time": "fixed:4"} | values)


@pytest.mark.parametrize(
    ("key", "given", "expected"),
    [
        ("particles", "2000", 2000),
        ("particles", np.int64(5), 5),
        ("population", "5e6", 5e6),
        ("population", "none", None),
        ("smooth", "false", False),
        ("holidays", "2024-01-01", (datetime.date(2024, 1, 1),)),
        ("holidays", "2024-01-01, 2024-05-01", (datetime.date(2024, 1, 1), datetime.date(2024, 5, 1))),
        ("holidays", "3,10", (3, 10)),
        ("holidays", "", ()),
    ],
)
def test_text_from_the_command_line_becomes_the_field_s_type(key, given, expected):
    assert getattr(example(**{key: given}), key) == expected


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"particle": 5}, "Did you mean 'particles'"),
        ({"particles": "2.5"}, "particles cannot be '2.5'"),
        ({"particles": 0}, "greater than or equal to 1"),
        ({"population": "inf"}, "population cannot be"),
        ({"holidays": "Easter"}, "holidays: 'Easter' is not a date"),
        ({"population": 5}, "too few people"),
    ],
)
def test_a_bad_setting_is_named(values, message):
    with pytest.raises(InputError, match=message):
        example(**values)


def test_a_required_setting_shows_an_example():
    assert describe(Example)[0].default is REQUIRED
    with pytest.raises(InputError, match="--generation-time gamma:4.7,2.9"):
        Example()


def test_settings_survive_json():
    options = ReadOptions(
        start="2024-01-01", where={"code": 7, "age": ["0-4", "5-9"]}, cumulative="cases,deaths", sheet=2
    )
    for original in (example(generation_time=[0, 0.5, 0.5], holidays="2024-01-01"), options, ReadOptions()):
        assert build(type(original), json.loads(json.dumps(to_plain(original)))) == original
