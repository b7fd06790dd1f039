"""A Metropolis move of the outer parameters, between NUTS transitions.

NUTS crosses slowly between their peaks, and along the funnels that they form with the noise. This move proposes new
values independently, and carries the trajectory along so that it keeps its place in each value's own approximation.
"""

import jax
import numpy as np

from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.gaussian import Guide, Path
from rtjax.inference.laplace.proposals import Kernels
from rtjax.inference.laplace.rollout import Rollout, path_of
from rtjax.inference.nuts.kernel import Target


def jump(
    conditional: Conditional, target: Target, proposal: Kernels, position: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """The new position, or ``None`` if the move is rejected."""
    old = position[: len(target.form.searched)]
    new = proposal.draw(rng.random((1, len(old) + 1)))[0]
    old_guide, new_guide = jax.device_get([conditional.guide(outer, target.path) for outer in (old, new)])
    if not np.isfinite(old_guide.log_marginal + new_guide.log_marginal):
        return None
    old_height, old_path = _trace(target, position)
    carried = np.append(new, _whiten(target, old_guide, old_path))
    new_height, new_path = _trace(target._replace(guide=new_guide), carried)
    densities = np.log(proposal.density(np.stack([old, new])))
    log_ratio = new_height + new_guide.log_volume - densities[1] - (old_height + old_guide.log_volume - densities[0])
    return np.append(new, _whiten(target, target.guide, new_path)) if np.log(rng.random()) < log_ratio else None


@jax.jit
def _unfold(target: Target, position: jax.Array) -> Rollout:
    return jax.tree.map(lambda leaf: leaf[None], target.unfold(position)._replace(outputs={}, observed={}))


def _trace(target: Target, position: np.ndarray) -> tuple[float, Path]:
    block = jax.device_get(_unfold(target, position))
    return block.log_joint[0], path_of(target.form, block, 0)


def _whiten(target: Target, guide: Guide, own: Path) -> np.ndarray:
    """The white coordinates from which ``guide`` makes the trajectory ``own``."""
    inner = own.inner - target.path.inner
    constant = np.tile(np.append(inner[: target.form.effects], 1.0), (len(own.noise), 1))
    deviation = np.hstack([(own.coordinates - target.path.coordinates)[:-1], constant])
    noise = np.linalg.solve(guide.spread, own.noise[:, :, None] - guide.gain @ deviation[:, :, None])
    return np.append(np.linalg.solve(guide.factor, inner - guide.shift), noise)
