"""The engine mixture against enumeration, the paper's algorithm in NumPy, Monte Carlo and the particle filter."""

import itertools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import rtjax
from rtjax.contracts.components import Run
from rtjax.inference.mixture import Mixture
from rtjax.inference.particle import Particle
from rtjax.models.switching_sir import SwitchingSIR
from rtjax.models.switching_sir.dynamics import State
from rtjax.statespace import sites
from rtjax.statespace.protocol import Problem, Series
from tests import linear_gaussian
from tests.filters import oracles, outbreaks, support

FIRST = np.array([0.5, 0.2, 0.3])
MOVES = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.0, 0.4, 0.6]])
DRIFT, SCALE = np.array([-1.0, 0.0, 2.0]), np.array([0.3, 0.6, 1.0])
DATA = np.array([0.4, 2.9, 3.1, 1.2])


@jax.tree_util.register_static
@dataclass(frozen=True)
class Switches:
    """A random walk whose drift and scale follow a chain. It offers no faster form."""

    def prior(self):
        return None

    def initial(self, params):
        return numpyro.sample("first", dist.Categorical(FIRST)), numpyro.sample("start", dist.Normal(0.0, 1.0))

    def transition(self, params, state, inputs):
        regime = numpyro.sample("regime", dist.Categorical(jnp.asarray(MOVES)[state[0]]))
        drift = numpyro.deterministic("rt", jnp.asarray(DRIFT)[regime])
        return regime, numpyro.sample("x", dist.Normal(state[1] + drift, jnp.asarray(SCALE)[regime]))

    def observe(self, params, state, inputs):
        numpyro.sample("cases", dist.Normal(state[1], 0.5))


TINY = Problem(
    Switches(), Series(np.arange(5), {"cases": np.r_[DATA, 0]}, {"cases": np.arange(5) < 4}), np.arange(5), 4
)


def enumerated():
    """The log likelihood, the last regime's probabilities, and the last state's mean and variance."""
    paths = []
    for first, *path in itertools.product(range(3), repeat=len(DATA) + 1):
        prior = FIRST[first] * MOVES[[first, *path[:-1]], path].prod()
        if prior:
            mean, steps = np.cumsum(DRIFT[path]), np.arange(len(DATA))
            covariance = (1 + np.cumsum(SCALE[path] ** 2))[np.minimum.outer(steps, steps)]
            seen = covariance + 0.25 * np.eye(len(DATA))
            gain = np.linalg.solve(seen, covariance[-1])
            joint = np.log(prior) + stats.multivariate_normal(mean, seen).logpdf(DATA)
            paths.append((joint, path[-1], mean[-1] + gain @ (DATA - mean), covariance[-1, -1] - gain @ covariance[-1]))
    joint, last, mean, variance = map(np.array, zip(*paths, strict=True))
    weight = special.softmax(joint)
    spread = weight @ (variance + mean**2) - (weight @ mean) ** 2
    return special.logsumexp(joint), np.bincount(last, weight), weight @ mean, spread


@pytest.mark.parametrize("moments", ["linearised", "unscented"])
def test_without_pruning_equals_enumeration(moments):
    beliefs, details = support.filtered(Mixture(components=41, moments=moments), TINY)  # 41 paths end in the middle
    weight, mean = np.exp(beliefs.log_weight[3]), beliefs.mean[3, ..., 0]
    centre = np.sum(weight * mean)
    spread = np.sum(weight * (beliefs.covariance[3, ..., 0, 0] + (mean - centre) ** 2))
    ours = details.score.log_likelihood.sum(), weight.sum(axis=0), centre, spread
    for found, expected in zip(ours, enumerated(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_draws_and_forecast_of_a_users_model_follow_the_enumeration():
    draws = Mixture(components=41, draws=10_000).run(TINY, Run()).series
    _, probabilities, mean, variance = enumerated()
    assert draws["rt"][0, :, 3].mean() == pytest.approx(probabilities @ DRIFT, abs=1e-3)
    assert draws["rt"][0, :, 4].mean() == pytest.approx(probabilities @ MOVES @ DRIFT, abs=0.04)
    assert draws["cases"][0, :, 3].mean() == pytest.approx(mean, abs=0.03)
    assert draws["cases"][0, :, 3].var() == pytest.approx(variance + 0.25, rel=0.06)


@pytest.mark.heavy
def test_a_model_without_regimes_gets_its_static_parameters():
    problem = linear_gaussian.problem()
    posterior, exact = Mixture(components=1).run(problem, Run()), linear_gaussian.exact(problem)
    assert posterior.diagnostics["approximate_log_evidence"] == pytest.approx(exact["log_evidence"], abs=0.1)
    assert posterior.series["rt"][0, :, 29].mean() == pytest.approx(exact["state_mean"][29], abs=0.05)


def test_refuses_what_it_cannot_do():
    with pytest.raises(rtjax.InputError, match="no exact moments"):
        Mixture(moments="exact").run(TINY, Run())

    @jax.tree_util.register_static
    class Dated(Switches):
        def transition(self, params, state, inputs):
            return (super().transition(params, state, inputs)[0] + inputs) % 3, state[1]

    with pytest.raises(rtjax.InputError, match="integer parts"):
        Mixture().run(replace(TINY, dynamics=Dated()), Run())


@pytest.fixture(scope="module")
def outbreak():
    model = SwitchingSIR(population=1e6, **support.GRIDS)
    return support.bound(model, outbreaks.switching(outbreaks.gradual(49), seed=1))


def test_equals_the_papers_algorithm_in_numpy(outbreak):
    beliefs, details = support.filtered(Mixture(components=5), outbreak)
    weight = np.exp(beliefs.log_weight)
    probabilities, means, likelihoods = oracles.mixture(outbreak, 5)
    np.testing.assert_allclose(weight.sum(axis=1), probabilities, atol=1e-6)
    np.testing.assert_allclose(np.einsum("tnd,tndi->ti", weight, beliefs.mean), means, rtol=1e-6)
    np.testing.assert_allclose(details.score.log_likelihood, likelihoods, atol=1e-6)


def test_matched_moments_agree_with_monte_carlo_of_the_program(outbreak):
    """With so wide a Gaussian and so few people, neither the product's own terms nor the flows' noise is negligible."""
    model, count = replace(outbreak.dynamics, population=1000.0), 1_000_000
    mean, covariance = np.array([450.0, 100.0]), np.array([[8100.0, -900.0], [-900.0, 1600.0]])
    with jax.enable_x64(True):
        expected = jax.device_get(model.moments(None, State(24, 7, mean), covariance, None))

        def step(counts, noise):
            def draw(name, site):
                return site.loc + site.scale * noise[int(name == "left")] if isinstance(site, dist.Normal) else 0

            return sites.call(model.transition, None, State(24, 7, counts), None, draw=draw).value.counts

        rng = np.random.default_rng(0)
        moved = np.asarray(
            jax.jit(jax.vmap(step))(rng.multivariate_normal(mean, covariance, count), rng.normal(size=(count, 2)))
        )
    sd = moved.std(axis=0)
    assert np.all(np.abs(moved.mean(axis=0) - expected[0]) < 4 * sd / count**0.5)
    assert np.all(np.abs(np.cov(moved.T) - expected[1]) < 4 * np.outer(sd, sd) * (2 / count) ** 0.5)


@jax.tree_util.register_pytree_node_class
class SitesOnly:
    """A model without its faster forms."""

    def __init__(self, model):
        self.model, self.prior, self.initial = model, model.prior, model.initial
        self.transition, self.observe = model.transition, model.observe

    def tree_flatten(self):
        return (self.model,), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


@pytest.mark.heavy
def test_the_faster_forms_agree_with_the_sample_sites(outbreak):
    fast, _ = support.filtered(Mixture(components=5), outbreak)
    derived, _ = support.filtered(Mixture(components=5), replace(outbreak, dynamics=SitesOnly(outbreak.dynamics)))
    np.testing.assert_allclose(*(np.exp(beliefs.log_weight).sum(axis=1) for beliefs in (fast, derived)), atol=0.01)


@pytest.mark.heavy
@pytest.mark.agreement
def test_particle_on_the_same_program_agrees():
    model = SwitchingSIR(population=1e6, **support.GRIDS)
    # So short, and with so many components, that pruning costs next to nothing.
    problem = support.bound(model, outbreaks.switching(outbreaks.gradual(28), seed=2)[20:])
    ours = Mixture(components=256, draws=20_000).run(problem, Run())
    theirs = Particle(particles=100_000, chains=4, draws=2000).run(problem, Run())
    assert ours.diagnostics["approximate_log_evidence"] == pytest.approx(
        theirs.evidence.log, abs=0.15 + 4 * theirs.evidence.se
    )
    for name in ("infection_rate", "recovery_rate", "_active"):
        a, b = (posterior.series[name][..., -1] for posterior in (ours, theirs))
        assert a.mean() == pytest.approx(b.mean(), abs=0.15 * b.std())
        assert a.std() == pytest.approx(b.std(), rel=0.15)


def test_lowers_for_cuda_without_callbacks(outbreak):
    assert "gpu_callback" not in support.cuda_program(Mixture(components=5), outbreak)
