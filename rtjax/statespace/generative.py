"""The four functions joined into one ordinary NumPyro program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from rtjax.statespace import sites
from rtjax.statespace.counts import with_exact_sampler
from rtjax.statespace.drawing import as_typed, settled
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel


class _ExactCounts(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            msg["fn"] = with_exact_sampler(msg["fn"])


def program(model: StateSpaceModel, series: Series) -> None:
    """The generative program, for any of NumPyro's own tools. Sites that ``series`` has data for are conditioned."""
    params = model.prior()

    def step(state: PyTree, now: Series) -> tuple[PyTree, None]:
        with _ExactCounts():
            state = as_typed(model.transition(params, state, now.inputs), state)
        observation = sites.observe(model, params, state, now.inputs, now.observed)
        for name, value in observation.outputs.items():
            numpyro.deterministic(name, value)
        for name, site in observation.sites.items():
            if name in now.observed:
                numpyro.sample(name, site.distribution.mask(now.mask[name]), obs=site.value)
            else:
                numpyro.sample(name, with_exact_sampler(site.distribution))
        return state, None

    inputs = jax.tree.map(lambda leaf: leaf[0], series.inputs)
    scan(step, settled(model, params, model.initial(params), inputs), series)


def simulate(model: StateSpaceModel, inputs: PyTree, key: jax.Array, fixed: dict[str, Any] | None = None) -> dict:
    """One draw of every site. ``fixed`` gives chosen sites their values; a site of a step takes one for each step."""
    seeded = handlers.seed(handlers.substitute(program, data=jax.tree.map(jnp.asarray, fixed or {})), key)
    trace = handlers.trace(seeded).get_trace(model, Series(inputs, {}, {}))
    return {name: site["value"] for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
