"""For generated models, each engine's target density is that of ``kernels.program``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpyro.infer.util import log_density

import rtjax
from rtjax import kernels
from rtjax.inference.if2.kernel import Carrier
from rtjax.inference.kdpf import kernel as kdpf
from rtjax.inference.laplace import gradient, nodes, rollout
from rtjax.inference.particle.filtering import Method, run_filter
from rtjax.inference.particle.statics import without_statics
from rtjax.inference.pmmh.kernel import Chain
from rtjax.inference.pmmh.references import Data
from rtjax.inference.svi import trajectory
from tests.statespace.surveyed import DATA, HORIZON, STEPS, Surveyed

LENGTH = 16  # with padding after the forecast
ALONE = Method(1, ess_threshold=0.0)  # the likelihood is then the weight of one trajectory


def vector_of(m, start, noise):
    return jnp.concatenate([jnp.ravel(m), jnp.ravel(start), jnp.ravel(noise)[: STEPS + HORIZON]])


def of_filter(filtered, m):
    first, steps, _ = filtered.genealogy
    return vector_of(m, first["start"], steps["noise"]), filtered.log_likelihood


def particle(problem, key, point):
    model = without_statics(problem.dynamics, {})
    filtered = run_filter(model, problem.series, None, key, ALONE, steps=problem.fitted_steps, record=True)
    return of_filter(filtered, filtered.genealogy.first["drawn m"])


def pmmh(problem, key, point):
    """As in a stack, the filter runs on beyond this series' own steps."""

    def one(steps):
        return Chain(Data(problem.dynamics, problem.series, steps), ALONE).init(key, point[:1], record=True)

    both = jax.vmap(one)(jnp.array([STEPS, LENGTH]))
    state, filtered = jax.tree.map(lambda leaf: leaf[0], both)
    return of_filter(filtered, point[0])[0], state.log_target - norm.logpdf(point[0])


def if2(problem, key, point):
    model = Carrier(problem.dynamics, {})
    return of_filter(run_filter(model, problem.series, point[:1], key, ALONE, steps=STEPS, record=True), point[0])


def kernel_density(problem, key, point):
    method = kdpf.Method(1.0, 0.0, 1, "systematic", "none")

    def step(cloud, slices):
        now, index = slices
        cloud, info = kdpf.step(problem.dynamics, cloud, now, jax.random.fold_in(key, index), method, index < STEPS)
        return cloud, info.outputs["ends"][0]

    first = kdpf.init(problem.dynamics, jax.tree.map(lambda leaf: leaf[0], problem.series), key, method)
    cloud, ends = jax.lax.scan(step, first, (problem.series, np.arange(LENGTH)))
    (before, x), m = ends.T, cloud.free[0, 0]
    return vector_of(m, before[0], (x - 0.8 * before - 0.3 * m) / 0.5), cloud.log_weights[0]


def svi(problem, key, point):
    target = trajectory.Target.of(problem.dynamics, problem.series, STEPS + HORIZON)._replace(fitted=STEPS)
    path = trajectory.trajectory(target, point, key)
    return point[: 2 + STEPS + HORIZON], path.rewards.sum() - norm.logpdf(point[:2]).sum()


def unsteered(problem, point):
    """Arguments with which a rollout takes the point as it is."""
    target = nodes.Target.of(problem)
    table = nodes.Nodes.empty(target, 1)
    table = table._replace(factor=table.factor + 1, spread=table.spread + 1)
    return target, table, rollout.Steering(0, point[:1]), rollout.White.of(target, point[1:])


def without_prior(log_joint, point):
    return log_joint - norm.logpdf(point[:2]).sum() + 0.5 * jnp.sum(point[2 : 2 + STEPS] ** 2)


def laplace(problem, key, point):
    return point[: 2 + STEPS + HORIZON], without_prior(rollout.rollout(*unsteered(problem, point))[0], point)


@pytest.mark.parametrize("seed", [0, 3, *(pytest.param(seed, marks=pytest.mark.heavy) for seed in (1, 2, 4, 5))])
@pytest.mark.agreement
def test_each_engine_has_the_density_of_the_program(seed):
    problem = rtjax.bind(DATA, Surveyed.generated(seed), horizon=HORIZON)
    point, engines = (
        np.random.default_rng(seed).normal(size=2 + LENGTH),
        (particle, pmmh, if2, kernel_density, svi, laplace),
    )

    def joint(vector):
        values = {"m": vector[0], "start": vector[1], "noise": vector[2:]}
        return log_density(kernels.program(problem), (), {}, values)[0]

    @jax.jit
    def run(key, point):
        padded = jax.tree.map(jnp.asarray, problem.padded(LENGTH))
        vectors, found = map(jnp.stack, zip(*(engine(padded, key, point) for engine in engines), strict=True))
        joints, slopes = jax.vmap(jax.value_and_grad(joint))(vectors)
        nuts = gradient.gradient(*unsteered(padded, point))
        return found, joints - norm.logpdf(vectors).sum(axis=1), nuts, slopes[-1]

    with jax.enable_x64(True):
        found, wanted, nuts, slope = jax.device_get(run(jax.random.key(seed), point))
        names = [engine.__name__ for engine in engines]
        assert dict(zip(names, found, strict=True)) == pytest.approx(dict(zip(names, wanted, strict=True)), abs=1e-9)
        assert float(without_prior(nuts.log_joint, point)) == pytest.approx(wanted[-1], abs=1e-9)
        assert np.asarray(vector_of(nuts.of_outer, *nuts.of_white))[: 2 + STEPS] == pytest.approx(slope[: 2 + STEPS])
