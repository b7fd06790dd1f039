"""Three days of Poisson branching with imports: small enough to sum over every history of infections."""

from dataclasses import dataclass

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from rtjax.statespace.protocol import Problem, Series

POSITIVES = np.array([1.0, 4.0, 6.0])
SERIES = Series(np.arange(3), {"positive": POSITIVES}, {"positive": np.ones(3, bool)})


@jax.tree_util.register_static
@dataclass(frozen=True)
class Branching:
    def prior(self):
        return numpyro.sample("r", dist.LogNormal(0.0, 0.3)), numpyro.sample("imports", dist.LogNormal(0.0, 0.5))

    def initial(self, params):
        return 1

    def transition(self, params, infections, inputs):
        rt = numpyro.deterministic("rt", params[0])
        return numpyro.sample("infections", dist.Poisson(rt * infections + params[1]))

    def observe(self, params, infections, inputs):
        numpyro.sample("positive", dist.Poisson(0.5 * infections + 0.2))


MODEL = Branching()
PROBLEM = Problem(MODEL, SERIES, np.arange(3), 3)


def bound(mean, root):
    """The objective for a Gaussian on the logs of R and imports: by quadrature, and a sum over counts up to 150."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    white = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    logs, counts = mean + white @ root.T, np.arange(151)
    rt, imports = np.exp(logs).T[:, :, None, None]
    moves = stats.poisson.pmf(counts, rt * counts[:, None] + imports)
    values = stats.norm.logpdf(logs, 0, [0.3, 0.5]).sum(axis=1)
    chances = moves[:, 1]
    for positive in POSITIVES:
        values += chances @ stats.poisson.logpmf(positive, 0.5 * counts + 0.2)
        chances = np.einsum("na,nab->nb", chances, moves)
    entropy = stats.multivariate_normal(cov=root @ root.T).entropy()
    return np.outer(weights, weights).ravel() @ values / (2 * np.pi) + entropy
