"""Linear-Gaussian models with surveys in any of their four functions, and the exact answers for them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from scipy import stats

PLACES = ("prior", "initial", "transition", "observe")
FORMS = ("obs", "factor", "condition", "scale", "mask", "plate")

# The third step has no data. A step's terms count there, but not in the forecast.
DATA = pd.DataFrame({"day": np.arange(1, 6), "y": [1.0, 0.4, np.nan, 1.7, 1.2]})
STEPS, HORIZON = len(DATA), 2


class Survey(NamedTuple):
    """It finds ``value`` for m + slope * x. In ``prior`` there is no x, and in ``transition`` it is the change in x."""

    place: str
    form: str
    value: float
    sd: float
    slope: float = 1.0

    def state(self, name, mean):
        """Each form has the same density."""
        normal = dist.Normal(mean, self.sd)
        if self.form == "obs":
            numpyro.sample(name, normal, obs=self.value)
        elif self.form == "factor":
            numpyro.factor(name, normal.log_prob(self.value))
        elif self.form == "condition":
            with handlers.condition(data={name: self.value}):
                numpyro.sample(name, normal)
        elif self.form == "scale":
            with handlers.scale(scale=0.5):
                numpyro.sample(name, normal, obs=np.full(2, self.value))
        elif self.form == "mask":
            with handlers.mask(mask=np.array([False, True])):
                numpyro.sample(name, normal, obs=np.array([np.nan, self.value]))
        else:
            with numpyro.plate(f"{name}_plate", 4):
                numpyro.factor(name, normal.log_prob(self.value) / 4)


@dataclass(frozen=True)
class Surveyed:
    surveys: tuple[Survey, ...]

    @classmethod
    def generated(cls, seed):
        """Each function has a survey or two. Six seeds in a row put every form in every function."""
        rng = np.random.default_rng(seed)
        forms = [(place, FORMS[(seed + shift) % len(FORMS)]) for shift, place in enumerate(PLACES)]
        forms += [(str(rng.choice(PLACES)), str(rng.choice(FORMS))) for _ in range(2)]
        return cls(tuple(Survey(*form, rng.normal(), rng.uniform(0.5, 2), rng.normal()) for form in forms))

    def _surveys(self, place, m, x):
        for number, survey in enumerate(self.surveys):
            if survey.place == place:
                survey.state(f"survey_{number}", m + survey.slope * x)

    def prior(self):
        m = numpyro.sample("m", dist.Normal(0.0, 1.0))
        self._surveys("prior", m, 0.0)
        return m

    def initial(self, m):
        x = numpyro.sample("start", dist.Normal(0.0, 1.0))
        self._surveys("initial", m, x)
        return x

    def transition(self, m, before, day):
        x = 0.8 * before + 0.3 * m + 0.5 * numpyro.sample("noise", dist.Normal(0.0, 1.0))
        self._surveys("transition", m, x - before)
        numpyro.deterministic("ends", jnp.stack([before, x]))
        return numpyro.deterministic("x", x)

    def observe(self, m, x, day):
        numpyro.sample("y", dist.Normal(x, 0.7))
        self._surveys("observe", m, x)


class Exact(NamedTuple):
    log_evidence: float
    mean: np.ndarray
    """Of m, and then of x on each step through the forecast."""
    sd: np.ndarray

    def log_likelihood(self, m):
        """By Bayes's rule."""
        return self.log_evidence + stats.norm.logpdf(m, self.mean[0], self.sd[0]) - stats.norm.logpdf(m)

    @property
    def most_likely(self):
        return self.mean[0] / (1 - self.sd[0] ** 2)


def exact(model):
    """By Gaussian conditioning. Each quantity is a row of loadings on m, the start and each step's noise."""
    m, start, *noise = np.eye(2 + STEPS + HORIZON)
    states = [start]
    for own in noise:
        states.append(0.8 * states[-1] + 0.3 * m + 0.5 * own)
    fitted = np.array(states[: STEPS + 1])
    seen = {"prior": [0 * m], "initial": [start], "transition": np.diff(fitted, axis=0), "observe": fitted[1:]}
    found = [(x, y, 0.7) for x, y in zip(fitted[1:], DATA.y, strict=True) if not np.isnan(y)]
    found += [(m + one.slope * x, one.value, one.sd) for one in model.surveys for x in seen[one.place]]
    rows, values, sds = map(np.array, zip(*found, strict=True))
    covariance, wanted = rows @ rows.T + np.diag(sds**2), np.array([m, *states[1:]])
    gain = np.linalg.solve(covariance, rows @ wanted.T).T
    variances = np.diag(wanted @ wanted.T - gain @ rows @ wanted.T)
    return Exact(stats.multivariate_normal(cov=covariance).logpdf(values), gain @ values, np.sqrt(variances))
