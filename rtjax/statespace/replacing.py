"""Other priors for a model's named parameters, put in around its own sample sites."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from rtjax.contracts.posterior import Posterior
from rtjax.core.pytrees import pytree
from rtjax.errors import InputError, suggest
from rtjax.statespace import sites
from rtjax.statespace.noise import from_normal
from rtjax.statespace.parameters import free_shape
from rtjax.statespace.priors import PriorSpec
from rtjax.statespace.protocol import Problem, PyTree, StateSpaceModel


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Given:
    """A user's own distribution. Its numbers stay constants, as some of NumPyro's do not survive being leaves."""

    distribution: dist.Distribution

    def to_plain(self) -> str:
        """For the record only: no prior is built from it."""
        return _described(self.distribution)


@pytree
@dataclass(frozen=True)
class Scaled:
    """The prior that is there, so many times as wide about its median, on the scale on which it is unbounded."""

    factor: float


Replacement = PriorSpec | Given | Scaled


class _Stretched(dist.TransformedDistribution):
    """Engines read its moments only for a place and a scale to start from, so they are those of its base."""

    mean = property(lambda self: self.base_dist.mean)
    variance = property(lambda self: self.base_dist.variance)


def _scaled(old: dist.Distribution, factor: float) -> dist.Distribution:
    bounded, kind = dist.biject_to(old.support), dist.TransformedDistribution
    try:
        centre = from_normal("", old, jnp.zeros(old.shape()))
    except InputError:  # no quantile function
        centre, kind = old.mean, _Stretched
    return kind(
        old, [bounded.inv, dist.transforms.AffineTransform((1 - factor) * bounded.inv(centre), factor), bounded]
    )


def shifted(distribution: dist.Distribution, place: float) -> jax.Array:
    """The value in its support whose unconstrained elements are all at this place."""
    return dist.biject_to(distribution.support)(jnp.full(free_shape(distribution), place))


def sites_of(model: StateSpaceModel, draw: sites.Draw = sites.placeholder) -> dict[str, sites.Site]:
    """Those of ``prior`` and of ``initial``."""
    prior = sites.call(model.prior, draw=draw)
    return prior.sites | sites.call(model.initial, prior.value, draw=draw).sites


def replacement(name: str, value: object) -> Replacement:
    """From a NumPyro distribution, a number, or text such as ``gamma:5,2``."""
    if isinstance(value, dist.Distribution | Given):
        return value if isinstance(value, Given) else Given(value)
    try:
        return PriorSpec.of(value)
    except InputError as error:
        raise InputError(f"The prior of {name}: {error}") from None


class _Replace(Messenger):
    def __init__(self, priors: Mapping[str, Replacement]) -> None:
        super().__init__()
        self.priors = priors

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample" or (new := self.priors.get(msg["name"])) is None:
            return
        old = msg["fn"]
        if isinstance(new, Scaled):
            msg["fn"] = _scaled(old, new.factor)
            return
        if isinstance(new, PriorSpec) and new.family == "fixed":
            shape = old.shape(msg["kwargs"].get("sample_shape", ()))
            msg.update(type="deterministic", value=jnp.full(shape, new.numbers[0], float))
            return
        own = _distribution(new)
        own = own.expand(old.shape()[: len(old.shape()) - own.event_dim])
        msg["fn"] = own.to_event(max(old.event_dim - own.event_dim, 0))


@pytree
@dataclass(frozen=True)
class WithPriors:
    """The same model, with other priors at some sites of ``prior`` and ``initial``."""

    model: StateSpaceModel
    priors: dict[str, Replacement]

    def prior(self) -> PyTree:
        with _Replace(self.priors):
            return self.model.prior()

    def initial(self, params: PyTree) -> PyTree:
        with _Replace(self.priors):
            return self.model.initial(params)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("model", "priors"):
            raise AttributeError(name)
        offered, rewrapped = getattr(self.model, name), partial(WithPriors, priors=self.priors)
        if name in ("relaxed", "starting_form", "with_memory"):
            return lambda *args: rewrapped(offered(*args))
        return (lambda: [rewrapped(one) for one in offered()]) if name == "variants" else offered


def with_priors(problem: Problem, priors: Mapping[str, Replacement]) -> Problem:
    """The problem with these priors, each of which is checked against the one that it replaces."""
    with jax.enable_x64(True):
        known = sites_of(problem.dynamics)
        for name, new in priors.items():
            if name not in known:
                derived = name in sites.call(problem.dynamics.prior, draw=sites.placeholder).outputs
                why = "is derived from others" if derived else "is no parameter with a prior in this model"
                raise InputError(f"priors: {name!r} {why}. {suggest(name, [n for n in known if n[0] != '_'])}")
            _check(name, known[name].distribution, new)

    def finish(posterior: Posterior) -> Posterior:
        """The model must be told, as some of what it reports may assume its own priors."""
        return problem.finish(replace(posterior, diagnostics=posterior.diagnostics | {"replaced_priors": list(priors)}))

    return replace(problem, dynamics=WithPriors(problem.dynamics, dict(priors)), finish=finish)


def _check(name: str, old: dist.Distribution, new: Replacement) -> None:
    if old.support.is_discrete:
        raise InputError(f"priors: {name} is discrete, and only the prior of a continuous parameter can be replaced.")
    if isinstance(new, Scaled):
        return
    if isinstance(new, Given):
        shape = new.distribution.shape()
        if new.distribution.support.is_discrete or shape != old.shape()[len(old.shape()) - len(shape) :]:
            raise InputError(
                f"priors: {name} needs a continuous distribution, of one number or of shape {old.shape()}."
            )
    elif old.shape() != (free := dist.biject_to(old.support).inverse_shape(old.shape())):
        raise InputError(f"priors: the numbers of {name} depend on each other ({free}). Give a NumPyro distribution.")
    # A bounded prior may be widened, but a positive quantity stays positive and a share stays a share.
    (was_low, was_high), (low, high) = (
        bounds(old),
        new.bounds if isinstance(new, PriorSpec) else bounds(new.distribution),
    )
    least, most = 0.0 if was_low >= 0 else -math.inf, 1.0 if was_low >= 0 and was_high == 1 else math.inf
    if low < least or high > most or (low == high == least and not np.all(old.support(low))):
        allowed = "between 0 and 1, such as beta:0.5,0.1" if most == 1 else "above 0, such as lognormal:0.2,0.1"
        raise InputError(f"priors: {name} cannot be {new.to_plain()}. Give a prior with all its values {allowed}.")


def bounds(distribution: dist.Distribution) -> tuple[float, float]:
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is dist.constraints.simplex:
        return 0.0, 1.0
    low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return float(np.min(low)), float(np.max(high))


def _distribution(prior: PriorSpec | Given) -> dist.Distribution:
    return prior.distribution if isinstance(prior, Given) else prior.distribution()


def _described(value: object) -> str:
    if isinstance(value, dist.Distribution | dist.transforms.Transform):
        parts = (f"{name}={_described(own)}" for name, own in sorted(vars(value).items()) if name[0] != "_")
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    return str(np.asarray(value).tolist() if hasattr(value, "__array__") else value)
