"""The block particle filter: its noise in 20 coupled towns, and its bias beside a Kalman filter."""

import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import rtjax
from rtjax.statespace import Day

PERSISTENCE, NOISE = 0.8, 1.0


def mixing(places: int, coupling: Any) -> Any:
    ring = (np.roll(np.eye(places), 1, 0) + np.roll(np.eye(places), -1, 0)) / 2
    return PERSISTENCE * ((1 - coupling) * np.eye(places) + coupling * ring)


class Ring:
    """Linear and Gaussian: each place's level is pulled towards those of its two neighbours."""

    def __init__(self, places: int) -> None:
        self.places = places

    def prior(self) -> Any:
        return numpyro.sample("coupling", dist.Uniform(-1, 1))

    def initial(self, coupling: Any) -> Any:
        return jnp.zeros(self.places)

    def transition(self, coupling: Any, levels: Any, day: Day) -> Any:
        return numpyro.sample("levels", dist.Normal(mixing(self.places, coupling) @ levels, 1.0))

    def observe(self, coupling: Any, levels: Any, day: Day) -> None:
        numpyro.sample("y", dist.Normal(levels, NOISE))

    def simulated(self, coupling: float, steps: int, seed: int) -> pd.DataFrame:
        rng, levels = np.random.default_rng(seed), [np.zeros(self.places)]
        for _ in range(steps):
            levels.append(mixing(self.places, coupling) @ levels[-1] + rng.standard_normal(self.places))
        index = pd.MultiIndex.from_product([range(steps), range(1, self.places + 1)], names=["step", "group"])
        return pd.DataFrame({"y": rng.normal(levels[1:], NOISE).ravel()}, index).reset_index()


def kalman_steps(data: pd.DataFrame, coupling: float, size: int) -> np.ndarray:
    """By step, the log likelihood. Blocks of this size are parted before each row: the block filter's limit."""
    rows = data.pivot(index="step", columns="group", values="y").to_numpy()
    eye, home = np.eye(rows.shape[1]), np.arange(rows.shape[1]) // size
    move, mean, covariance, logs = mixing(len(eye), coupling), 0 * eye[0], 0 * eye, []
    for row in rows:
        mean, covariance = move @ mean, (move @ covariance @ move.T + eye) * (home[:, None] == home)
        logs.append(stats.multivariate_normal(mean, seen := covariance + NOISE**2 * eye).logpdf(row))
        gain = covariance @ np.linalg.inv(seen)
        mean, covariance = mean + gain @ (row - mean), covariance - gain @ covariance
    return np.array(logs)


def main() -> None:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from examples.coupled_towns import CoupledTowns

    options, values = {"particles": 2000, "repeats": 20, "progress": False}, {"beta": 0.4, "coupling": 0.1}
    data = rtjax.simulate(model := CoupledTowns(20), days=30, parameters=values)
    print("20 towns, 30 days. Towns in a block; the log likelihood; one filter's sd")
    for size in (None, 4, 2, 1):
        found = rtjax.particle_filter(data, model, values, blocks=size, cumulative=False, **options)
        print(f"{size or 20}, {found.log_likelihood:.1f}, {found.units['sd'][0]:.2f}")

    print("20 Gaussian places, 30 steps. Coupling; places in a block; the filter less its limit, with its se;")
    print("and the limit less the exact log likelihood, with its sd over 200 data sets")
    for coupling, size in ((0.1, 1), (0.5, 1), (0.5, 2)):
        sets = [Ring(20).simulated(coupling, 30, seed) for seed in range(200)]
        exact, limits = (np.array([kalman_steps(one, coupling, own).sum() for one in sets]) for own in (20, size))
        found = rtjax.particle_filter(sets[0], Ring(20), {"coupling": coupling}, blocks=size, **options)
        apart, bias = found.log_likelihood - limits[0], limits - exact
        print(f"{coupling}, {size}, {apart:.2f} ({found.se:.2f}), {bias.mean():.2f} ({bias.std():.2f})")


if __name__ == "__main__":
    main()
