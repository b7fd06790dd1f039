"""Pooling's algorithm: expectation propagation over the regions (Minka 2001; Vehtari et al. 2020).

Each region's likelihood of its spline is approximated by a normal *message*, under the prior that the other regions
give it: the cavity distribution. A sampler of the hierarchy joins the messages, and gives each region a new prior.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.messages import Message
from rtjax.pooling.overview import shared_share
from rtjax.pooling.region_fit import Approximate
from rtjax.pooling.regions import Coefficients, Region
from rtjax.pooling.sharing import Gibbs

Job = tuple[Region, Hierarchy, Coefficients, Message | None]
"""What ``message_of`` takes."""

_PASSES = (150, 50), (50, 600)  # the sampler's warm-up and steps after each round of messages


def propagate(
    regions: Sequence[Region],
    hierarchy: Hierarchy,
    aggregate: str | None,
    messages_of: Callable[[list[Job]], dict[str, Message]],
    rng: np.random.Generator,
) -> tuple[dict[str, np.ndarray], dict[str, Approximate]]:
    """Draws of the hierarchy, and what each region needs for its own fit.

    ``messages_of`` runs ``message_of`` on the jobs, and leaves out those that fail. The ``aggregate`` is the sum of
    the other regions, so it neither lends nor borrows.
    """
    chain, count = Gibbs(hierarchy, len(regions), rng), regions[0].plan.engine.draws
    priors, messages = [chain.first_prior()] * len(regions), dict[str, Message]()
    for (warmup, steps), again in zip(_PASSES, (False, True), strict=True):
        pairs = zip(regions, priors, strict=True)
        jobs = [(region, hierarchy, prior, messages.get(region.name)) for region, prior in pairs]
        messages |= messages_of([job for job in jobs if not again or job[0].name in messages])
        # The first prior is so wide that a steep epidemic fails the check under it, and may pass under the next.
        heard = {name: own for name, own in messages.items() if name != aggregate and (own.trusted or not again)}
        shared = chain.run([heard.get(region.name) for region in regions], warmup, steps, count)
        priors = shared.priors
    draws = {"shared": shared.coefficients, "scores": shared.scores, "amplitudes": shared.amplitudes}
    share, common, found = shared_share(hierarchy, draws), rng.standard_normal(count), {}
    for index, region in enumerate(regions):
        if (message := messages.get(region.name)) is not None:
            future = np.sqrt(share) * common + np.sqrt(1 - share) * rng.standard_normal(count)
            prior = priors[index] if region.name != aggregate else chain.first_prior()
            own = shared.deviations[index], message, shared.coefficients, shared.amplitudes[:, index], future
            found[region.name] = Approximate(prior, *own)
    return draws, found
