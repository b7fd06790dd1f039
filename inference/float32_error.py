"""The error of a count's log density in float32, which sets the limits of the particle engines in that precision.

python inference/float32_error.py
"""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

from rtjax.models.counts import NegativeBinomial

DRAWS = 20_000


def errors(scale: float, rng: np.random.Generator) -> dict[str, float]:
    """The root mean square, against SciPy in float64, for counts drawn at means of about ``scale``."""
    mean = (scale * rng.uniform(0.7, 1, DRAWS)).astype(np.float32).astype(float)
    small, large = (np.round(size * rng.uniform(0.5, 1, DRAWS)) for size in (20, 1e6))
    twice, many = np.round(2 * mean), np.round(1e6 + 2 * mean)
    families = {
        "Poisson": (dist.Poisson, (mean,), stats.poisson(mean)),
        "binomial, half of the total": (
            dist.Binomial,
            (twice, mean / twice),
            stats.binom(twice.astype(int), mean / twice),
        ),
        "binomial, of a million": (dist.Binomial, (many, mean / many), stats.binom(many.astype(int), mean / many)),
    }
    for label, size in (("20", small), ("1e6", large)):
        exact = stats.nbinom(size, size / (size + mean))
        families[f"our negative binomial, size {label}"] = NegativeBinomial, (mean, size), exact
        families[f"NumPyro's, size {label}"] = dist.NegativeBinomial2, (mean, size), exact
    found = {}
    for name, (family, arguments, exact) in families.items():
        counts = exact.rvs(random_state=rng).astype(float)
        logs = jax.jit(lambda own, at, family=family: family(*own).log_prob(at))(arguments, counts)
        found[name] = float(np.sqrt(np.mean((np.asarray(logs) - exact.logpmf(counts)) ** 2)))
    return found


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    table = pd.DataFrame({f"{scale:,.0f}": errors(scale, generator) for scale in (1e2, 1e3, 1e4, 1e5, 1e6)})
    print(table.to_string(float_format="{:.2g}".format))
