"""Sites with ``obs=`` and factors count in the posterior, the evidence and the likelihood, as closed forms say."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import rtjax
from rtjax import kernels
from rtjax.errors import InputError
from rtjax.inference import KDPF, NUTS, PMMH, SVI, Laplace, Particle
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.nodes import Nodes, Target
from rtjax.inference.laplace.terms import parabola
from rtjax.statespace import EFFECT
from rtjax.workflow.result import record_of
from tests.statespace.surveyed import DATA, HORIZON, PLACES, STEPS, Survey, Surveyed, exact

pytestmark = pytest.mark.slow

MODEL = Surveyed(
    (
        Survey("prior", "obs", 2.0, 0.5),
        Survey("initial", "factor", -1.0, 0.8, slope=-1.0),
        Survey("transition", "factor", 0.5, 1.0),
        Survey("observe", "obs", 1.5, 1.2, slope=-1.0),
    )
)
EXACT = exact(MODEL)
EFFECTIVE = 400  # draws, which each engine has at the least


def heavy(*values):
    return pytest.param(*values, marks=pytest.mark.heavy)


@pytest.mark.parametrize("place", PLACES)
def test_the_checks_below_would_miss_no_survey(place):
    without = exact(Surveyed(tuple(one for one in MODEL.surveys if one.place != place)))
    assert abs(without.log_evidence - EXACT.log_evidence) > 1
    assert np.max(np.abs(without.mean - EXACT.mean) / EXACT.sd) > 5 / EFFECTIVE**0.5


@pytest.mark.parametrize(
    ("engine", "has_evidence"),
    [
        (Particle(), True),
        (KDPF(), False),
        (Laplace(), True),
        heavy(PMMH(), True),
        heavy(SVI(), False),
        heavy(NUTS(), False),
    ],
    ids=["particle", "kdpf", "laplace", "pmmh", "svi", "nuts"],
)
def test_the_posterior_and_the_evidence_are_exact(engine, has_evidence):
    fit = rtjax.fit(DATA, MODEL, engine=engine, horizon=HORIZON, seed=1, progress=False)
    posterior = record_of(fit).posterior
    draws = np.column_stack([posterior.parameters["m"].ravel(), posterior.series["x"].reshape(-1, STEPS + HORIZON)])
    assert fit.reliable
    assert (draws.mean(axis=0) - EXACT.mean) / EXACT.sd == pytest.approx(0, abs=4 / EFFECTIVE**0.5)
    assert draws.std(axis=0) / EXACT.sd == pytest.approx(1, abs=4 / (2 * EFFECTIVE) ** 0.5)
    if has_evidence:
        log, se, _ = posterior.evidence
        assert se < 0.1 and log == pytest.approx(EXACT.log_evidence, abs=4 * se + 0.01)


def test_the_gaussian_approximation_of_gaussian_terms_is_exact():
    """From any path. Without the terms' curvature the weights would still be right, but of little use."""
    rng, m = np.random.default_rng(0), np.array([[0.3], [1.4]])
    with jax.enable_x64(True):
        target = Target.of(rtjax.bind(DATA, MODEL, horizon=HORIZON))
        nodes = Nodes.empty(target, 2)
        path = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), nodes.path)
        found = jax.jit(approximate)(target, nodes, np.arange(2), m, path, np.zeros(2, bool)).log_marginal
    assert np.asarray(found) == pytest.approx(EXACT.log_likelihood(m[:, 0]) + stats.norm.logpdf(m[:, 0]))


def test_the_curvature_of_a_term_that_is_not_concave_is_the_same_in_any_units():
    def curvature(unit):
        def term(x):
            return -0.5 * (jnp.exp(x[0]) + x[1] / unit - 3.0) ** 2

        *_, weights, rows = parabola(term, np.array([0.0, unit]), False)
        return np.asarray((rows.T * weights) @ rows) * np.outer([1, unit], [1, unit])

    with jax.enable_x64(True):
        plain, counted = curvature(1.0), curvature(1e4)
    assert np.linalg.eigvalsh(plain)[0] == pytest.approx(0) and counted == pytest.approx(plain)


class Serosurvey:
    """A survey on the 18th day says what share of infections is reported: as a column, or within ``transition``."""

    levels = ("positive",)

    def __init__(self, as_column):
        self.as_column = as_column

    def prior(self):
        return numpyro.sample("sd", dist.LogNormal(-2.5, 0.3)), numpyro.sample("share", dist.Normal(-1), infer=EFFECT)

    def initial(self, params):
        return numpyro.sample("start", dist.Normal(5.0, 1.0)), jnp.zeros(())

    def transition(self, params, state, day):
        level = numpyro.sample("level", dist.Normal(state[0] + 0.05, params[0]))
        total = state[1] + jnp.exp(level)
        if not self.as_column:
            with numpyro.handlers.mask(mask=day.index == 17):
                numpyro.sample("positive", dist.Binomial(2000, -jnp.expm1(-total / 1e5)), obs=300)
        return level, total

    def observe(self, params, state, day):
        numpyro.sample("cases", dist.NegativeBinomial2(jnp.exp(state[0] + params[1]), 20.0))
        if self.as_column:
            numpyro.sample("positive", dist.Binomial(2000, -jnp.expm1(-state[1] / 1e5)))


@pytest.mark.heavy
def test_laplace_fits_a_nonlinear_survey_as_well_as_the_same_data_in_a_column():
    days = np.arange(1, 21)
    data = pd.DataFrame({"day": days, "cases": np.random.default_rng(0).poisson(50 * np.exp(0.05 * (days - 1)))})
    tables = {False: data, True: data.assign(positive=np.where(days == 18, 300, np.nan))}
    term, column = (
        record_of(rtjax.fit(table, Serosurvey(as_column), engine="laplace", seed=1, progress=False)).posterior
        for as_column, table in tables.items()
    )
    error = np.hypot(term.evidence.se, column.evidence.se)
    assert term.diagnostics["importance_ess"] > 0.5 * column.diagnostics["importance_ess"]
    assert error < 0.1 and term.evidence.log == pytest.approx(column.evidence.log, abs=4 * error)


def test_the_likelihood_has_the_terms_of_the_fitted_steps():
    logs = [rtjax.log_likelihood(DATA, MODEL, {"m": 0.7}, seed=seed, horizon=HORIZON) for seed in range(16)]
    assert np.mean(logs) == pytest.approx(EXACT.log_likelihood(0.7), abs=4 * stats.sem(logs))


def test_the_filter_kernel_counts_no_term_after_the_data():
    kernel = kernels.particle_filter(rtjax.bind(DATA, MODEL, horizon=HORIZON), 5000)

    def run(key):
        first, *later = jax.random.split(key, STEPS + HORIZON + 3)

        def step(state, key):
            state = kernel.step(key, state)[0]
            return state, state.log_likelihood

        return jax.lax.scan(step, kernel.init(first, {"m": 0.7}), jnp.stack(later))[1]

    with jax.enable_x64(True):
        logs = np.array(jax.lax.map(run, jax.random.split(jax.random.key(0), 16)))[:, STEPS - 1 :]
    assert logs[:, 0].mean() == pytest.approx(EXACT.log_likelihood(0.7), abs=4 * stats.sem(logs[:, 0]))
    assert np.ptp(logs, axis=1) == pytest.approx(0, abs=1e-12)


def test_the_maximum_likelihood_is_exact():
    best = rtjax.maximum_likelihood(DATA, MODEL, starts=4, iterations=30, progress=False)
    assert best.parameters["m"] == pytest.approx(EXACT.most_likely, abs=0.25 * EXACT.sd[0])
    assert best.log_likelihood == pytest.approx(EXACT.log_likelihood(best.parameters["m"]), abs=4 * best.se)


@pytest.mark.parametrize("engine", ["ekf", "mixture"])
@pytest.mark.parametrize("place", PLACES)
def test_the_gaussian_filters_refuse_a_term_by_name(engine, place):
    with pytest.raises(InputError, match="cannot count the site 'survey_0'.*laplace or pmmh"):
        rtjax.fit(DATA, Surveyed((Survey(place, "factor", 2.0, 0.1),)), engine=engine, progress=False)
