import datetime
import json

import pytest

import rtjax
from rtjax import InputError
from rtjax.planning.plans import Plan, make_plan
from tests.linear_gaussian import Autoregression

RUN = """
horizon = 7
seed = 5

[model]
name = "renewal"
generation_time = "generation.csv"
delay = "gamma:7,3.5"

[engine]
name = "nuts"
chains = 3

[data]
start = 2021-01-05
where = { region = "North", sex = "f" }
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    """A run file in a folder of its own, with the working folder elsewhere. Both hold a generation.csv."""
    for folder, day in (("runs", 2), ("work", 3)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "generation.csv").write_text(f"day,probability\n{day},0.5\n{day + 1},0.5\n")
    (tmp_path / "runs" / "run.toml").write_text(RUN)
    monkeypatch.chdir(tmp_path / "work")
    return "../runs/run.toml"


def test_a_run_file_finds_files_from_its_own_folder_and_flags_from_the_working_one(config):
    plan = make_plan(config=config)
    assert (plan.horizon, plan.seed, plan.engine.chains, plan.model.generation_time.mean) == (7, 5, 3, 2.5)
    assert plan.reading.start == datetime.date(2021, 1, 5)
    assert make_plan(config=config, generation_time="generation.csv").model.generation_time.mean == 3.5


def test_flags_override_the_run_file_one_by_one(config):
    plan = make_plan(
        config=config, horizon=0, seed=0, delay="fixed:2", settings={"engine.chains": "2"}, where={"sex": "m"}
    )
    assert (plan.horizon, plan.seed, plan.engine.chains, plan.model.delay.mean) == (0, 0, 2, 2)
    assert plan.model.generation_time.mean == 2.5
    assert dict(plan.reading.where) == {"region": "North", "sex": "m"}
    assert not plan.notices


def test_settings_of_an_overridden_engine_or_model_are_left_out_with_a_note(config):
    plan = make_plan(config=config, engine="laplace")
    assert plan.engine == rtjax.inference.Laplace() and "engine.chains" in plan.notices[0].message
    plan = make_plan("cori", config=config)
    assert plan.engine is None and plan.model.generation_time.mean == 2.5 and "[engine]" in plan.notices[0].message


def test_a_plan_comes_back_from_json_without_its_files(config, tmp_path):
    plan = make_plan(config=config)
    (tmp_path / "runs" / "generation.csv").unlink()
    assert Plan.from_plain(json.loads(json.dumps(plan.to_plain()))).to_plain() == plan.to_plain()


def test_settings_are_laid_over_an_object():
    model = rtjax.models.Renewal(generation_time="fixed:4", delay="fixed:1")
    assert make_plan(model).model is model
    changed = make_plan(model, delay="fixed:3").model
    assert (changed.generation_time.mean, changed.delay.mean) == (4, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "renewl"}, "Did you mean 'renewal'"),
        ({"generation_time": None}, "--generation-time gamma:"),
        ({"engine": "mixture"}, "cannot fit the model renewal. These can: laplace, nuts"),
        ({"engine": "nut"}, "Did you mean 'nuts'"),
        ({"model": "cori", "engine": "nuts"}, "needs no engine"),
        ({"settings": {"dealy": "fixed:1"}}, "Did you mean 'delay'"),
        ({"settings": {"horizon": 3}}, "--horizon"),
        ({"horizon": -1}, "from 0 to 365"),
        ({"seed": 1.5}, "whole number"),
        ({"device": "tpu"}, "Choose from: cpu, gpu"),
        ({"strat": "2021-01-01"}, "Did you mean 'start'"),
        ({"model": Autoregression}, "is a class"),
        ({"model": object(), "generation_time": None}, "has no prior, initial, transition, observe"),
        ({"config": "absent.toml"}, "Cannot read the run file absent.toml"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        make_plan(**{"generation_time": "fixed:4"} | arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\ndelay = gamma:7,3", "not valid TOML.*line 2"),
        ('generation_time = "fixed:4"', r"go under \[model\]"),
        ('model = "sir"', r'Write \[model\].*name = "sir"'),
        ("[model]\nhorizon = 3", "above the first table"),
        ("[model]\nname = 3", "text in quotes"),
    ],
)
def test_a_mistake_in_a_run_file_is_named(tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text, encoding="utf-8-sig")
    with pytest.raises(InputError, match=message):
        make_plan(config=tmp_path / "run.toml")
