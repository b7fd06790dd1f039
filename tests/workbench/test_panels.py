"""A panel of linear-Gaussian units, against Kalman filters on a grid."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import rtjax
from tests.workbench.gaussian import NOISE, Level, kalman

pytestmark = pytest.mark.slow

SCALES, LENGTHS = {"a": 0.5, "b": 1.0, "c": 1.5}, {"a": 24, "b": 16, "c": 24}


def rows_of(unit, rng):
    levels = [0.0]
    for _ in range(LENGTHS[unit]):
        levels.append(0.7 * levels[-1] + SCALES[unit] * rng.normal())
    return pd.DataFrame({"unit": unit, "year": 1980 + np.arange(LENGTHS[unit]), "y": rng.normal(levels[1:], NOISE)})


DATA = pd.concat([rows_of(unit, np.random.default_rng(seed)) for seed, unit in enumerate(SCALES)])
PERSISTENCE, SCALE = np.meshgrid(np.linspace(-0.995, 0.995, 200), np.geomspace(0.03, 4, 200), indexing="ij")


def exact(unit, persistence, scale):
    with jax.enable_x64(True):
        values = {"persistence": np.ravel(persistence), "scale": np.ravel(scale)}
        logs = jax.vmap(kalman, (0, None))(values, DATA.loc[DATA["unit"] == unit, "y"].to_numpy())
    return np.asarray(logs).reshape(np.shape(scale))


@pytest.fixture(scope="module")
def panel():
    return rtjax.Panel(DATA, Level(), by="unit", shared=["persistence"])


def test_each_unit_has_its_own_likelihood(panel):
    found = panel.particle_filter(pd.DataFrame({"scale": SCALES, "persistence": 0.7}), particles=4000, repeats=8)
    table = found.units.set_index("unit")
    for unit, scale in SCALES.items():
        assert table["log_likelihood"][unit] == pytest.approx(exact(unit, 0.7, scale), abs=4 * table["se"][unit])
    assert found.se < 0.15 and found.steps.groupby("unit").size().to_dict() == LENGTHS


def test_the_maximum_is_that_of_the_sum(panel):
    found = panel.maximum_likelihood(iterations=40, particles=500)
    top = sum(exact(unit, PERSISTENCE, SCALE).max(axis=1) for unit in SCALES).max()
    there = sum(exact(unit, found.parameters["persistence"], found.parameters["scale"][unit]) for unit in SCALES)
    assert found.reliable and there > top - 0.3 and found.log_likelihood == pytest.approx(there, abs=4 * found.se)
    assert list(found.starts)[3:] == ["persistence", "scale[a]", "scale[b]", "scale[c]"] and "scale[b] =" in repr(found)
    assert panel.particle_filter(found.parameters, particles=4000, repeats=8).log_likelihood > top - 1


def test_the_posterior_is_that_of_quadrature_and_the_units_draws_are_joint(panel):
    found = panel.fit(rtjax.inference.PMMH(warmup=200, draws=200, ess=200, particles=200), horizon=2)
    joint = {unit: exact(unit, PERSISTENCE, SCALE) + stats.norm.logpdf(np.log(SCALE), -0.5, 0.7) for unit in SCALES}
    shared = special.softmax(sum(special.logsumexp(own, axis=1) for own in joint.values()))[:, None]
    table = found.parameters().set_index(["parameter", "unit"])
    assert found.reliable and len(table) == 4 and found.diagnostics["ess_bulk"] >= 200
    for name, unit, grid in (("persistence", "all", PERSISTENCE), *(("scale", unit, SCALE) for unit in SCALES)):
        weights = shared * special.softmax(joint.get(unit, joint["a"]), axis=1)
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert table["mean"][name, unit] == pytest.approx(mean, abs=4 * sd / 200**0.5)
        assert table["sd"][name, unit] == pytest.approx(sd, rel=4 / 400**0.5)
    first, second = (found.fits[unit].posterior for unit in "ab")
    np.testing.assert_array_equal(first.parameters["persistence"], second.parameters["persistence"])
    errors = second.series["level"][..., :16].mean(axis=(0, 1)) - DATA.query("unit == 'b'")["y"]
    assert second.series["y"].shape[2] == 18 and errors.abs().mean() < NOISE


def test_what_does_not_fit_the_panel_is_refused(panel):
    class Nested(Level):
        def prior(self):
            scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0))
            return numpyro.sample("persistence", dist.Normal(0.0, scale)), scale

    calls = {
        "no site 'persistance'": lambda: rtjax.Panel(DATA, Level(), by="unit", shared=["persistance"]),
        "no value for the unit 'c'": lambda: panel.particle_filter({"persistence": 0.7, "scale": {"a": 1, "b": 1}}),
        "needs one value for all": lambda: panel.particle_filter({"persistence": SCALES, "scale": 1}),
        "outside the range": lambda: panel.particle_filter({"persistence": 0.7, "scale": SCALES | {"c": -1}}),
        "No parameter is left": lambda: panel.maximum_likelihood(fixed={"persistence": 0.7, "scale": 1}),
        "Share that one too": lambda: rtjax.Panel(DATA, Nested(), by="unit", shared="persistence").fit(),
    }
    for message, call in calls.items():
        with pytest.raises(rtjax.InputError, match=message):
            call()
