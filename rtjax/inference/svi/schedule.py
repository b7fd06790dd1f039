"""The rule that lowers the learning rate, and ends the ascent.

Each window that gains next to nothing lowers the rate. Two such end the warm-up, two more the ascent. One that clearly
loses ground is undone with the one before it, where the trouble may have begun.

A gradient that is mostly noise gains nothing either. So an ascent without a warm-up ends only if trial windows of the
warm-up's gradient find no clearly higher bound. That height must then be reached. One trial starts from the last
Gaussian, and one from the first, since a window is too short to mend what noise has done to the last. If the bound is
too noisy for that comparison, the ascent has not converged.

Such an ascent itself starts from a narrowed Gaussian. Under the wide one some runs explode, and the score function
then has no signal at any batch size.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rtjax.core.pytrees import pytree
from rtjax.inference.pace import Pace
from rtjax.inference.parallel import chore, stepping
from rtjax.inference.stretches import Loop
from rtjax.inference.svi import ascent, start
from rtjax.inference.svi.ascent import WINDOW, Ascent
from rtjax.inference.svi.estimator import GradientForm
from rtjax.inference.svi.trajectory import Target
from rtjax.statespace.protocol import PyTree
from rtjax.statespace.randomness import branch

_WARMUP_STALLS, _STALLS, _CUT = 2, 4, 0.4
_LEAST_GAIN, _LEAST_RATE = 0.25, 1e-3
NARROWED = 0.1
_NOISIEST = 2.0  # the error of a window's level, beyond which it cannot show that an ascent is over
_CLEAR_GAIN = 3.0  # of the bound, beyond its noise
_MOST_WINDOWS, _STRETCH = 4, 768  # in a call: windows, and windows times unknowns


@pytree
@dataclass(frozen=True)
class Method:
    """The engine's settings, of which as few as can be are compiled in."""

    warm_start: Any
    learning_rate: Any
    max_iterations: Any
    form: GradientForm = field(metadata={"static": True})
    batch: int = field(metadata={"static": True})
    room: int = field(metadata={"static": True})
    """For the windows of the trace."""


class Progress(NamedTuple):
    done: Int[Array, ""]
    """In steps, as ``total``, to which it jumps at the end."""
    total: Int[Array, ""]
    ascent: Ascent
    before: Ascent
    """Before the last window that was kept."""
    rate: Float[Array, ""]
    stalls: Int[Array, ""]
    best: Float[Array, ""]
    earlier: Float[Array, ""]
    """The best level at ``before``."""
    tried: Float[Array, ""]
    """The highest level of any trial."""
    needed: Float[Array, ""]
    """Below this, a window that gains nothing does not count as a stall."""
    level: Float[Array, ""]
    error: Float[Array, ""]
    """These two are of the last window."""
    on_trial: Bool[Array, ""]
    """Whether the next window is a trial."""
    failed: Bool[Array, ""]
    """Whether most steps of a window were not finite."""
    windows: Int[Array, ""]
    warm_windows: Int[Array, ""]
    trace: Float[Array, "window step"]

    def converged(self, method: Method) -> Bool[Array, ""]:
        at_the_top = (self.error <= _NOISIEST) & (self.tried <= self.level + self.error + _CLEAR_GAIN)
        return ~self.failed & (self.stalls == _STALLS) & (method.warm_start | at_the_top)


def ascend(target: Target, method: Method, key: jax.Array, pace: Pace) -> Progress:
    return pace.loop(_ASCENT, (target, method, key), _begin(target, method, start.searched(target, pace)))


@chore
def _begin(target: Target, method: Method, search: start.Search) -> Progress:
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), ascent.init(search.gaussian(target)))
    zero, no, low = jnp.zeros((), int), jnp.zeros((), bool), jnp.full((), -jnp.inf, float)
    return Progress(
        done=zero,
        total=zero + method.max_iterations,
        ascent=first,
        before=first,
        rate=jnp.asarray(method.learning_rate, float),
        stalls=zero,
        best=low,
        earlier=low,
        tried=low,
        needed=low,
        level=low,
        error=-low,
        on_trial=_has_trials(target, method),
        failed=no,
        windows=zero,
        warm_windows=zero,
        trace=jnp.zeros((method.room, WINDOW)),
    )


@stepping
def _stretch(given: tuple[Target, Method, jax.Array], state: Progress) -> Progress:
    end = state.windows + min(max(_STRETCH // given[0].size, 1), _MOST_WINDOWS)
    return jax.lax.while_loop(lambda now: (now.done < now.total) & (now.windows < end), partial(_window, *given), state)


_ASCENT: Loop[Progress] = Loop("svi", _stretch, lambda state: (state.done, state.total))


def _window(target: Target, method: Method, key: jax.Array, state: Progress) -> Progress:
    warming, again = method.warm_start & (state.stalls < _WARMUP_STALLS), _CUT * method.learning_rate
    rate, own = jnp.where(state.on_trial, again, state.rate), branch(branch(key, 0), 2 * state.windows + state.on_trial)
    moved, bounds = ascent.climb(target, method.form, method.batch, state.ascent, rate, own, warming | state.on_trial)
    # The median and interquartile range of the second half. One run that explodes would swamp a mean.
    later = bounds[WINDOW // 2 :]
    lower, level, upper = jnp.nanquantile(later, jnp.array([0.25, 0.5, 0.75]))

    climbed = _after_window(state, moved, level, upper - lower)
    climbed = climbed._replace(
        on_trial=(climbed.stalls == _STALLS) & _has_trials(target, method),
        windows=state.windows + 1,
        warm_windows=state.warm_windows + warming,
        trace=state.trace.at[state.windows].set(bounds),
    )
    state = _either(state.on_trial, _after_trial(state, level, again, target.in_use()), climbed)
    failed, steps = jnp.isnan(later).mean() > 0.5, state.windows * WINDOW
    over = (state.stalls == _STALLS) | (steps >= state.total) | (state.rate < _LEAST_RATE * method.learning_rate)
    done = jnp.where(failed | (over & ~state.on_trial), state.total, jnp.minimum(steps, state.total - 1))
    return state._replace(done=done, failed=failed)


def _after_window(state: Progress, moved: Ascent, level: jax.Array, spread: jax.Array) -> Progress:
    state = state._replace(level=level, error=spread / (WINDOW / 2) ** 0.5)
    undone = state._replace(ascent=state.before, rate=state.rate * _CUT, best=state.earlier)
    stalled = (state.needed <= level) & (level < state.best + jnp.maximum(state.error, _LEAST_GAIN))
    kept = state._replace(
        ascent=moved,
        before=state.ascent,
        rate=jnp.where(stalled, state.rate * _CUT, state.rate),
        stalls=state.stalls + stalled,
        best=jnp.maximum(state.best, level),
        earlier=state.best,
    )
    return _either(level < state.best - jnp.maximum(spread / 2, 1.0), undone, kept)


def _has_trials(target: Target, method: Method) -> jax.Array:
    return target.layout.discrete & ~method.warm_start


def _after_trial(state: Progress, level: jax.Array, rate: jax.Array, in_use: jax.Array) -> Progress:
    tried = jnp.fmax(state.tried, level)
    mean, root = state.ascent.gaussian
    first = state.ascent._replace(gaussian=start.Gaussian(mean, root * jnp.where(in_use, NARROWED, 1.0)))
    state = _either(state.windows == 0, state._replace(ascent=first, before=first), state)
    state = state._replace(on_trial=jnp.zeros((), bool), tried=tried)
    anew = state._replace(stalls=jnp.full_like(state.stalls, _WARMUP_STALLS), rate=rate, needed=tried - _CLEAR_GAIN)
    return _either((state.windows > 0) & (tried > state.level + 4 * state.error + _CLEAR_GAIN), anew, state)


def _either(first: jax.Array, one: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda this, that: this if this is that else jnp.where(first, this, that), one, other)
