"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010) as a pure kernel.

A step is ``init`` at a proposal, and then ``accepts``. The engine calls the two itself, so that it can estimate
several proposals in one batch.
"""

from typing import Any, NamedTuple

import jax

from rtjax.inference.particle.filtering import Filtered, Method, Proposal, run_filter
from rtjax.inference.particle.propagation import or_impossible, reweighed
from rtjax.inference.pmmh.references import Data
from rtjax.statespace.arrays import either
from rtjax.statespace.parameters import constrain


class State(NamedTuple):
    parameters: dict[str, jax.Array]
    """The sites of ``prior``."""
    vector: jax.Array
    """The same, unconstrained."""
    log_likelihood: jax.Array
    """The estimate that was made when the chain came here. It is never made again."""
    log_target: jax.Array
    """That plus the log prior of ``vector``; -inf where either is not finite."""


class Info(NamedTuple):
    accepted: jax.Array
    proposal: State


class Chain(NamedTuple):
    data: Data
    method: Method
    guide: Proposal | None = None

    def init(self, key: jax.Array, vector: jax.Array, *, record: bool = False) -> tuple[State, Filtered]:
        """One filter at ``vector``."""
        (model, series, steps), prior = self.data, constrain(self.data.model.prior, vector)
        filtered = run_filter(
            model, series, prior.value, key, self.method, steps=steps, proposal=self.guide, record=record
        )
        filtered = filtered._replace(log_likelihood=reweighed(filtered.log_likelihood, prior.log_terms))
        log_target = or_impossible(prior.log_prior + filtered.log_likelihood)
        return State(prior.named, vector, filtered.log_likelihood, log_target), filtered

    def step(self, key: jax.Array, state: State, root: jax.Array) -> tuple[State, Info]:
        """One step of a random walk whose covariance is ``root @ root.T``."""
        for_walk, for_filter, for_test = jax.random.split(key, 3)
        proposal = self.init(for_filter, state.vector + root @ jax.random.normal(for_walk, state.vector.shape))[0]
        accepted = accepts(proposal.log_target, state.log_target, -jax.random.exponential(for_test))
        return either(accepted, proposal, state), Info(accepted, proposal)


def accepts(proposed: Any, held: Any, log_uniform: Any, log_proposal_ratio: Any = 0.0) -> Any:
    """Metropolis and Hastings's rule, for two log targets. The ratio is of the way there to the way back."""
    return proposed > held + log_uniform + log_proposal_ratio
