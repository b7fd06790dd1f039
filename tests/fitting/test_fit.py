from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax import InferenceError, InputError
from rtjax.core import devices
from rtjax.errors import Notice
from tests.linear_gaussian import Autoregression

COUNTS = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=40), "cases": 50 + np.arange(40) % 5 * 7})


@dataclass
class Recording:
    """An engine that gives every day one Rt, and keeps what it was called with."""

    rt: float = 1.5

    def run(self, problem, run):
        object.__setattr__(self, "seen", (problem, run, jax.config.jax_default_device))
        run.progress("Sampling", 1, 2)
        draws = np.full((1, 4, len(problem.days)), self.rt)
        return problem.posterior({"rt": draws, "_own": draws * np.inf}, notices=(Notice("made-up", "Not a real fit."),))


def test_four_functions_reach_the_engine_with_the_data_and_the_run(tmp_path):
    engine, steps = Recording(), []
    fit = rtjax.fit(
        COUNTS,
        Autoregression(),
        engine=engine,
        horizon=3,
        seed=9,
        start="2021-03-11",
        device="cpu",
        checkpoints=tmp_path,
        progress=lambda *step: steps.append(step),
    )
    problem, run, device = engine.seen
    np.testing.assert_array_equal(problem.series.observed["cases"][:30], COUNTS["cases"][10:])
    assert (run.seed, run.checkpoints, steps, device.platform) == (9, tmp_path, [("Sampling", 1, 2)], "cpu")
    assert list(fit.estimates()["kind"]) == ["estimate"] * 30 + ["forecast"] * 3
    assert fit.model_name == "Autoregression" and "made-up" in [notice.code for notice in fit.notices]

    loaded = rtjax.load(fit.save(tmp_path / "out", report=False))
    assert loaded.model_name == "Autoregression"
    with pytest.raises(InputError, match="holds no code"):
        _ = loaded.plan


def test_a_result_that_is_not_finite_is_refused():
    with pytest.raises(InferenceError, match="not finite"):
        rtjax.fit(COUNTS, Autoregression(), engine=Recording(np.inf))


def test_a_loaded_fit_can_be_repeated_from_what_it_holds(tmp_path):
    fit = rtjax.fit(COUNTS, "cori", generation_time="gamma:4,2", seed=4, end="2021-04-05")
    loaded = rtjax.load(fit.save(tmp_path, report=False))
    assert loaded.plan == fit.plan
    again = rtjax.fit(loaded.observations, loaded.plan.model, seed=loaded.plan.seed)
    pd.testing.assert_frame_equal(again.estimates(), fit.estimates())


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
def test_an_absent_gpu_is_an_input_error():
    with pytest.raises(InputError, match="finds no GPU.*cuda"):
        rtjax.fit(COUNTS, Autoregression(), engine=Recording(), device="gpu")
    with devices.using("cpu"):
        assert devices.available() == jax.devices("cpu")


def test_simulate_is_seeded_and_falls_back_to_examples():
    first, again, other = (rtjax.simulate(days=40, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert len(first) == 40 and "true_rt" in first and not first["cases"].equals(other["cases"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "cori"}, "These models can: renewal"),
        ({"scenario": "nothing"}, "has no scenario 'nothing'"),
        ({"days": 10**7}, "from 1 to 3650"),
        ({"settings": {"engine.draws": 3}}, "only the model's settings"),
    ],
)
def test_simulate_names_a_mistake(arguments, message):
    with pytest.raises(InputError, match=message):
        rtjax.simulate(**arguments)
