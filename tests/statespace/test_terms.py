"""Sites with ``obs=`` and factors count in the posterior, the evidence and the likelihood, as closed forms say."""

import jax
import numpy as np
import pytest
from scipy import stats

import rtjax
from rtjax import kernels
from rtjax.errors import InputError
from rtjax.inference import KDPF, NUTS, PMMH, SVI, Laplace, Particle
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.nodes import Nodes, Target
from rtjax.workflow.result import record_of
from tests.statespace.surveyed import DATA, HORIZON, PLACES, STEPS, Survey, Surveyed, exact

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

        return jax.lax.scan(step, kernel.init(first, {"m": 0.7}), jax.numpy.stack(later))[1]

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
