"""Pooling's algorithm: expectation propagation over the regions (Minka 2001; Vehtari et al. 2020).

Each region's likelihood of its coefficients is approximated by a normal *message*, under the prior that the other
regions give it: the cavity distribution. A sampler of the hierarchy joins the messages, and gives each region a new
prior. Passes of these two steps go on until the shared path stays where it is.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtjax.errors import Notice
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.messages import Message, in_common
from rtjax.pooling.overview import shared_share
from rtjax.pooling.region_fit import Approximate
from rtjax.pooling.regions import Coefficients, Region
from rtjax.pooling.sampler import Beliefs, Mixing, Sampler

Job = tuple[Region, Hierarchy, Coefficients, Message | None]
"""What ``message_of`` takes."""


_MOST_PASSES = 7
_SETTLED, _UNSETTLED = 0.25, 1.0  # moves of the shared path in one pass, in posterior sds on its worst day


class Propagated(NamedTuple):
    draws: dict[str, np.ndarray]
    """Of the ``shared`` coefficients, the hyperparameters' ``scores`` and the regions' ``amplitudes``."""
    regions: dict[str, Approximate]
    """What each needs for its own fit."""
    checks: dict[str, float]
    notices: tuple[Notice, ...]
    """They hold for every region."""


def propagate(
    regions: Sequence[Region],
    hierarchy: Hierarchy,
    aggregate: str | None,
    messages_of: Callable[[list[Job]], dict[str, Message]],
    rng: np.random.Generator,
) -> Propagated:
    """``messages_of`` runs ``message_of`` on the jobs, and leaves out those that fail.

    The ``aggregate`` is the sum of the other regions, so it neither lends nor borrows.
    """
    sampler, count, wide = Sampler(hierarchy, len(regions), rng), regions[0].plan.engine.draws, wide_prior(hierarchy)
    priors, messages, beliefs, move = [wide] * len(regions), dict[str, Message](), None, np.inf
    for passes in range(1, _MOST_PASSES + 1):
        jobs = [(one, hierarchy, prior, messages.get(one.name)) for one, prior in zip(regions, priors, strict=True)]
        messages |= messages_of([job for job in jobs if passes == 1 or job[0].name in messages])
        # The first prior is so wide that a steep epidemic fails the check under it, and may pass under the next.
        heard = {name: own for name, own in messages.items() if name != aggregate and (own.trusted or passes == 1)}
        heard = in_common(heard, np.asarray(wide.root))
        sampler.hear([heard.get(region.name) for region in regions])
        if beliefs is not None:
            move = _move(hierarchy, beliefs, sampler.beliefs())
        sampler.warm_up()
        if move < _SETTLED or passes == _MOST_PASSES:
            break
        priors = (beliefs := sampler.beliefs()).priors

    (shared, scores, own_scores), mixing = sampler.sample(count)
    amplitudes, beliefs = hierarchy.amplitudes(hierarchy.values(scores), own_scores.T).T, sampler.beliefs()
    draws = {"shared": shared, "scores": scores, "amplitudes": amplitudes}
    share, common, found = shared_share(hierarchy, draws), rng.standard_normal(count), {}
    for index, region in enumerate(regions):
        if (message := messages.get(region.name)) is not None:
            future = np.sqrt(share) * common + np.sqrt(1 - share) * rng.standard_normal(count)
            prior = beliefs.priors[index] if region.name != aggregate else wide
            own = beliefs.deviations[index], message, shared, amplitudes[:, index], future
            found[region.name] = Approximate(prior, *own)
    checks = {"passes": passes, "last_move": move} | mixing.named()
    return Propagated(draws, found, checks, tuple(_notices(move, mixing)))


def wide_prior(hierarchy: Hierarchy) -> Coefficients:
    """One under which a region's own data decide."""
    values = hierarchy.values(np.isin(hierarchy.names, ("shared_amplitude", "shared_roughness")) * 0.7)
    covariance = hierarchy.shared(values) + hierarchy.deviations(values, np.zeros(1))[0]
    return Coefficients(np.zeros(hierarchy.size), np.linalg.cholesky(covariance))


def _move(hierarchy: Hierarchy, old: Beliefs, new: Beliefs) -> float:
    """The largest, of any day's shared log Rt and of any covariate's effect."""
    basis = hierarchy.basis(np.arange(hierarchy.first_day, hierarchy.last_day + 1))
    effects = np.eye(hierarchy.size)[hierarchy.knots + hierarchy.weeks :]
    rows = np.vstack([np.pad(basis, ((0, 0), (0, hierarchy.size - hierarchy.knots))), effects])
    return float(np.max(np.abs(rows @ (new.mean - old.mean)) / np.sqrt(np.sum(rows @ new.variance * rows, axis=1))))


def _notices(move: float, mixing: Mixing) -> Iterator[Notice]:
    advice = "Leave out --pool, or fit a shorter time with the setting window."
    if not mixing.enough:
        figures = f"R-hat {mixing.rhat:.2f}, effective sample size {mixing.ess:.0f}"
        yield Notice(
            "pool-not-converged",
            f"The chains of what the regions share have not mixed ({figures}). {advice}",
            "unreliable",
        )
    if not move < _SETTLED:
        text = f"After {_MOST_PASSES} passes, the shared path still moved by {move:.1f} of its posterior sds. {advice}"
        yield Notice("pool-not-converged", text, "warning" if move < _UNSETTLED else "unreliable")
