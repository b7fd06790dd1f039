"""The cache must save work, stay small, and never give a program that was traced from something else."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import rtjax
from rtjax.core import compile_cache
from rtjax.core.pytrees import pytree
from rtjax.inference import kept_programs, tree_text
from rtjax.statespace import History


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Runs a kept function as a new process would, and counts how often it was traced."""
    monkeypatch.setenv(compile_cache.PROGRAMS, str(tmp_path))
    calls = []

    def function(tree, factor):
        calls.append(1)
        value = jax.tree.leaves(tree)[0]
        return {"history": History(factor * value), "noise": dist.Normal(value, 2.0), "nothing": None}

    def run(tree=None, factor=3.0):
        result = jax.jit(kept_programs.kept(function))({"a": np.arange(2.0)} if tree is None else tree, factor)
        assert result["history"].values[1] == factor and result["noise"].scale.max() == 2 and result["nothing"] is None
        return len(calls)

    return run


def test_a_program_is_traced_again_only_if_something_behind_it_changed(traces, monkeypatch):
    assert [traces(), traces(), traces(factor=5.0)] == [1, 1, 1]
    assert traces({"a": np.arange(3.0)}) == 2 and traces({"b": np.arange(2.0)}) == 3
    with jax.default_matmul_precision("highest"):
        assert traces() == 4
    monkeypatch.setattr(kept_programs, "_code", lambda: "another text")
    assert [traces(), traces()] == [5, 5]


@pytest.mark.slow
def test_a_whole_fit_can_be_mapped_with_the_cache_on(tmp_path, monkeypatch):
    monkeypatch.setenv(compile_cache.PROGRAMS, str(tmp_path))
    model = rtjax.models.Renewal(generation_time="gamma:9,7", length_scale=30)  # a structure that no other test traced
    with jax.enable_x64(True):
        problems = rtjax.stack([rtjax.bind(rtjax.simulate(model, days=30)[["date", "cases"]], model)] * 2)
        found = jax.eval_shape(jax.vmap(rtjax.kernels.sample), jax.random.split(jax.random.key(0)), problems)
    assert found.reliable.shape == (2,) and any(tmp_path.glob("form_of-*"))


def test_an_edit_of_the_source_changes_every_key(tmp_path, monkeypatch):
    monkeypatch.setattr(rtjax, "__file__", str(source := tmp_path / "__init__.py"))

    def code(text, age):
        source.write_text(text)
        os.utime(source, (rtjax._IMPORTED - age,) * 2)
        return kept_programs._code.__wrapped__()

    assert code("a = 1", 5) == code("a = 1", 9) != code("a = 2", 5)
    assert code("a = 1", -0.001) != code("a = 1", -0.001)  # edited since the import


def test_a_damaged_file_is_replaced(traces, tmp_path):
    traces()
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert [traces(), traces()] == [2, 2]


def test_a_users_own_class_is_never_kept(traces, tmp_path):
    @pytree
    @dataclass
    class Own:
        value: np.ndarray

    assert [traces(Own(np.arange(2.0))) for _ in "ab"] == [1, 2] and not list(tmp_path.iterdir())


def test_a_description_cannot_name_other_code_or_another_order_of_fields():
    text = json.dumps(tree_text.describe(jax.tree.structure(dist.Normal())))
    order = " ".join(dist.Normal.gather_pytree_data_fields())
    swapped = json.loads(text.replace(order, " ".join(order.split()[::-1])))
    for plain in (["name", "os", "system", "", ""], ["name", "rtjax.core.compile_cache", "suppress", "", ""], swapped):
        with pytest.raises(tree_text.Indescribable):
            tree_text.rebuild(plain)


def test_only_the_default_folder_is_pruned_and_the_users_choice_stands(monkeypatch, tmp_path):
    monkeypatch.setattr(compile_cache, "user_cache_path", lambda name: tmp_path)
    monkeypatch.setattr(compile_cache, "MOST_BYTES", 25)
    monkeypatch.delitem(sys.modules, "jax")
    for folder, environment, left in (
        ("jax", {}, 2),
        ("mine", {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "mine")}, 4),
    ):
        (tmp_path / folder).mkdir()
        for age in range(4):
            (file := tmp_path / folder / f"{age}-cache").write_bytes(bytes(10))
            os.utime(file, (time.time() - 100 * age,) * 2)
        monkeypatch.setattr(os, "environ", environment)
        assert rtjax.use_compile_cache() == tmp_path / folder == Path(environment["JAX_COMPILATION_CACHE_DIR"])
        assert sorted(path.name[0] for path in (tmp_path / folder).glob("*-cache")) == list("0123"[:left])
    with pytest.raises(rtjax.InputError, match="Cannot write"):
        rtjax.use_compile_cache(tmp_path / "jax" / "0-cache")


def test_it_works_after_jax_has_compiled_and_the_default_fit_needs_no_slow_import(tmp_path):
    program = """
import sys, jax, rtjax
jax.jit(lambda x: x + 1)(1.0)
rtjax.use_compile_cache(sys.argv[1])
jax.jit(lambda x: 2 * x)(1.0)
rtjax.fit, rtjax.models.Renewal, rtjax.inference.Laplace
import rtjax.results.figures
assert not {"scipy.stats", "arviz", "xarray", "blackjax"} & set(sys.modules)
"""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    subprocess.run(
        [sys.executable, "-c", program, tmp_path], env=environment, check=True, cwd=Path(rtjax.__file__).parents[1]
    )
    assert list(tmp_path.glob("jit*-cache"))


@pytest.mark.parametrize("first", ["", "import jax"])
def test_a_damaged_entry_of_jaxs_own_is_replaced_without_a_warning(tmp_path, first):
    program = f"""
import pathlib, sys, warnings, rtjax
{first}
folder = rtjax.use_compile_cache(sys.argv[1])
assert ("jax" in sys.modules) == {bool(first)}
import jax
warnings.filterwarnings("error", ".*compilation cache")
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def is_found():
    jax.clear_caches(), events.clear()
    assert jax.jit(lambda x: 2 * x)(1.0) == 2
    return any(event.endswith("cache_hits") for event in events)

assert not is_found()
for length in (0, 40):
    for path in folder.glob("jit*-cache"):
        path.write_bytes(path.read_bytes()[:length])
    assert [is_found(), is_found()] == [False, True]
"""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    subprocess.run(
        [sys.executable, "-c", program, tmp_path], env=environment, check=True, cwd=Path(rtjax.__file__).parents[1]
    )
