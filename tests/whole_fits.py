"""Shared by the tests of engines as pure functions."""

from contextlib import contextmanager
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import pjit
from jax._src.interpreters import pxla

import rtjax
from rtjax.inference.outcomes import key_of


def samples(engine, problems):
    """Of each problem, from one call for their stack."""
    with jax.enable_x64(True):
        sample = jax.vmap(lambda problem: rtjax.kernels.sample(jax.random.key(0), problem, engine))
        return _unstacked(sample(rtjax.stack(problems)), len(problems))


def outcomes(engine, problems, seed=0):
    """The same of ``engine.fit``, with the key that ``run`` makes of the seed."""
    with jax.enable_x64(True):
        keys = jnp.stack([key_of(seed)] * len(problems))
        return _unstacked(jax.jit(jax.vmap(engine.fit))(keys, rtjax.stack(problems)), len(problems))


def _unstacked(tree, count):
    return [jax.tree.map(lambda leaf, at=place: np.asarray(leaf)[at], tree) for place in range(count)]


def assert_same_posterior(ours, theirs, tolerance=1e-7):
    assert ours.notices == theirs.notices and ours.diagnostics.keys() == theirs.diagnostics.keys()
    np.testing.assert_array_equal(ours.days, theirs.days)
    for field in ("series", "parameters", "diagnostics", "tables"):
        assert list(getattr(ours, field)) == list(getattr(theirs, field))
        for name, values in getattr(ours, field).items():
            if isinstance(values, str):
                assert values == getattr(theirs, field)[name]
                continue
            pair = np.asarray(values, float), np.asarray(getattr(theirs, field)[name], float)
            np.testing.assert_allclose(*pair, rtol=tolerance, atol=tolerance, err_msg=name)


@contextmanager
def compiled_calls():
    """A list that grows by one with each call of compiled code. JAX has no public hook for that."""
    calls, execute = [], pxla.ExecuteReplicated.__call__

    def counted(self, *args):
        calls.append(self.name)
        return execute(self, *args)

    pjit._cpp_pjit_cache_fun_only.clear()
    pjit._cpp_pjit_cache_explicit_attributes.clear()
    with (
        mock.patch.object(pjit, "_get_fastpath_data", return_value=None),
        mock.patch.object(pxla.ExecuteReplicated, "__call__", counted),
    ):
        yield calls
