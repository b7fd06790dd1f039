"""The pooled model as one NumPyro program, against the same model put together by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

from inference.pooling_cases import TIMES, regions
from rtjax.data.reading import read
from rtjax.planning.plans import make_plan
from rtjax.pooling import program
from rtjax.pooling.hierarchy import TAILS
from rtjax.pooling.regions import Coefficients, Region, bound_of, hierarchy_of, problem_of
from rtjax.statespace import generative

pytestmark = pytest.mark.slow


def test_its_density_is_that_of_the_hierarchy_and_of_each_region_with_its_own_noise():
    plan, table = make_plan(horizon=0, **TIMES), regions([10, 30], 14, 0, shared=0.1, own=0.05)
    own = [
        Region(name, plan, read(rows[["date", "cases"]], plan.model.needs)) for name, rows in table.groupby("region")
    ]
    hierarchy, rng = hierarchy_of(own), np.random.default_rng(0)
    problems = program.problems_of(own, hierarchy)
    with jax.enable_x64(True):
        trace = handlers.trace(handlers.seed(program.program, 0)).get_trace(hierarchy, problems)
        point = {name: site["value"] for name, site in trace.items() if site.get("is_observed") is False}
        point |= {f"{index}/infection_noise": jnp.asarray(rng.standard_normal(14)) for index in range(2)}
        found, sites = log_density(program.program, (hierarchy, problems), {}, point)

        values = hierarchy.values(np.asarray(point["scores"]))
        shared = np.linalg.cholesky(hierarchy.shared(values)) @ point["shared_white"]
        deviations = hierarchy.deviations(values, hierarchy.amplitudes(values, np.asarray(point["region_scores"])))
        whites = [point[name] for name in ("scores", "shared_white", "0/_white", "1/_white")]
        expected = stats.norm.logpdf(np.concatenate(whites)).sum() + stats.t.logpdf(point["region_scores"], TAILS).sum()
        for index, region in enumerate(own):
            known = Coefficients(shared + np.linalg.cholesky(deviations[index]) @ point[f"{index}/_white"], None)
            alone = problem_of(region, bound_of(region, hierarchy), hierarchy, known).unpadded()
            given = {name[2:]: value for name, value in point.items() if name.startswith(f"{index}/")}
            density, single = log_density(generative.program, (alone.dynamics, alone.series), {}, given)
            expected += density
            np.testing.assert_allclose(sites[f"{index}/infections"]["value"], single["infections"]["value"], rtol=1e-6)
    assert float(found) == pytest.approx(float(expected), rel=1e-6)
