"""NumPyro's statements other than a plain ``sample``: those that add a term to the log density, and those refused."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from rtjax.errors import InputError

Message = dict[str, Any]


class Term(NamedTuple):
    """A site whose value the model gives itself: by ``obs=``, ``numpyro.factor`` or ``handlers.condition``."""

    name: str
    distribution: dist.Distribution
    value: Any
    scale: Any

    @classmethod
    def of(cls, msg: Message) -> "Term":
        name, distribution, value = msg["name"], msg["fn"], msg["value"]
        if not isinstance(value, jax.Array):
            try:
                value = np.asarray(value)
                missing = np.isnan(value).any()
            except jax.errors.TracerArrayConversionError:  # a list of traced numbers
                value, missing = jnp.asarray(value), False
            except (TypeError, ValueError):
                raise InputError(f"The site {name!r} cannot have obs={msg['value']!r:.40}. Give numbers.") from None
            if missing and not is_masked(distribution):
                raise InputError(f"The site {name!r} has NaN in obs=. Leave those out, or use handlers.mask on them.")
        return cls(name, distribution, value, msg.get("scale"))

    def log_density(self) -> jax.Array:
        """Of all its elements together."""
        logs = self.distribution.log_prob(jnp.asarray(self.value))
        return jnp.sum(logs if self.scale is None else self.scale * logs, dtype=float)


def log_densities(terms: Iterable[Term]) -> dict[str, jax.Array]:
    """By name. Terms that share a name add up."""
    logs: dict[str, jax.Array] = {}
    for term in terms:
        logs[term.name] = logs.get(term.name, 0.0) + term.log_density()
    return logs


def is_term(msg: Message) -> bool:
    return bool(msg["type"] == "sample" and msg.get("is_observed"))


def require_supported(msg: Message) -> None:
    """Raise ``InputError`` for a statement, other than a term, that no engine could treat as NumPyro does."""
    kind, name, given = msg["type"], msg.get("name"), msg.get("value") is not None
    if kind == "param" and not given and msg["args"][0] is None:
        raise InputError(f"numpyro.param({name!r}) has no value, and no engine learns one. Sample it in prior.")
    if kind == "mutable":
        raise InputError(f"The model has the mutable site {name!r}, which no engine keeps. Put the value in the state.")
    if kind == "plate" and not given:
        raise InputError(f"The plate {name!r} has a subsample_size, but every engine uses all elements. Leave it out.")
    if kind == "prng_key" and msg["kwargs"]["rng_key"] is None:
        raise InputError(
            "The model asks for a random key, by numpyro.prng_key, handlers.block or handlers.uncondition. An engine "
            "must see every draw, so make each one a plain numpyro.sample."
        )
    if kind == "sample":
        _require_plain(msg)


def _require_plain(msg: Message) -> None:
    name, scale = msg["name"], msg.get("scale")
    if msg["value"] is not None:
        raise InputError(
            f"The site {name!r} is drawn within NumPyro's scan or cond, or set by handlers.substitute or replay. For a "
            "loop use substeps, for a choice jnp.where, and for a known value a plain number or obs=."
        )
    if scale is not None and not (isinstance(scale, int | float) and scale == 1):
        raise InputError(
            f"The site {name!r} is under handlers.scale, which works only on numpyro.factor and on sites with obs=. "
            "Take it out of the handler. To weigh a column, list it in the model's covariates and give it as obs=."
        )
    if name.endswith("_unobserved") and is_masked(msg["fn"]):
        raise InputError(
            f"The site {name.removesuffix('_unobserved')!r} has an obs_mask, which no engine takes. Put the site with "
            "its obs= under handlers.mask, and sample any missing values at a site of their own."
        )


def require_proper(name: str, distribution: dist.Distribution, *, allow_mask: bool = False) -> None:
    """Raise ``InputError`` unless draws from the distribution have the density that it gives them."""
    improper = any(isinstance(layer, dist.ImproperUniform) for layer in _layers(distribution))
    if improper or (is_masked(distribution) and not allow_mask):
        name = name.removeprefix("drawn ")  # a filter's copy of a parameter
        raise InputError(
            f"This engine must draw the site {name!r}, which {'is ImproperUniform' if improper else 'has a mask'} and "
            "so has no distribution to draw from. Give it a wide proper one, which numpyro.factor can then reshape."
        )


def is_masked(distribution: dist.Distribution) -> bool:
    return any(isinstance(layer, dist.MaskedDistribution) for layer in _layers(distribution))


def _layers(distribution: dist.Distribution | None) -> Iterator[dist.Distribution]:
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


class Unmasked(Messenger):
    """Takes the masks off a function's sites, for draws that only start a search."""

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and not is_term(msg) and is_masked(msg["fn"]):
            msg["fn"] = _unmasked(msg["fn"])


def _unmasked(distribution: dist.Distribution) -> dist.Distribution:
    if isinstance(distribution, dist.Independent):
        return _unmasked(distribution.base_dist).to_event(distribution.reinterpreted_batch_ndims)
    if isinstance(distribution, dist.MaskedDistribution | dist.ExpandedDistribution):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    return distribution
