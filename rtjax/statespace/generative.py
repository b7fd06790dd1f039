"""The four functions joined into one ordinary NumPyro program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.contrib.control_flow import scan

from rtjax.statespace import sites
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel


def program(model: StateSpaceModel, series: Series) -> None:
    """The generative program, for any of NumPyro's own tools. Sites that ``series`` has data for are conditioned."""
    params = model.prior()

    def step(state: PyTree, now: Series) -> tuple[PyTree, None]:
        state = model.transition(params, state, now.inputs)
        observation = sites.observe(model, params, state, now.inputs, now.observed)
        for name, value in observation.outputs.items():
            numpyro.deterministic(name, value)
        for name, site in observation.sites.items():
            if name in now.observed:
                numpyro.sample(name, site.distribution.mask(now.mask[name]), obs=site.value)
            else:
                numpyro.sample(name, site.distribution)
        return state, None

    scan(step, model.initial(params), series)


def simulate(model: StateSpaceModel, inputs: PyTree, key: jax.Array, fixed: dict[str, Any] | None = None) -> dict:
    """One draw of every site. ``fixed`` gives chosen sites their values; a site of a step takes one for each step."""
    seeded = handlers.seed(handlers.substitute(program, data=jax.tree.map(jnp.asarray, fixed or {})), key)
    trace = handlers.trace(seeded).get_trace(model, Series(inputs, {}, {}))
    return {name: site["value"] for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
