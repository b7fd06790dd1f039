"""The variance of svi's two gradient forms at the start of a screening fit, as it is and narrowed."""

import itertools

import jax
import numpy as np

import rtjax
from rtjax.data.reading import read
from rtjax.inference.svi import ascent
from rtjax.inference.svi.schedule import NARROWED
from rtjax.inference.svi.start import first_guess
from rtjax.inference.svi.trajectory import Target

REPEATS, BATCH = 100, 32


def main() -> None:
    gradient = jax.jit(ascent.gradient, static_argnums=(1, 2))
    print("share tested a day, seed, positives, and one run's variance, wide and narrow: paper, leave-one-out")
    for fraction, seed in ((f, s) for f in (0.0005, 0.005) for s in range(3)):
        model = rtjax.models.Screening(
            generation_time="gamma:4.7,2.9", population=100_000, test="pcr", tested_fraction=fraction
        )
        data = rtjax.simulate(model, scenario="random-trend", seed=seed)
        problem = model.bind(read(data, model.needs), 0)
        dynamics, series = jax.device_put(jax.tree.map(np.asarray, (problem.dynamics, problem.series)))
        target = Target.of(dynamics, series, problem.fitted_steps)
        gaussian = first_guess(target)
        narrow = gaussian._replace(root=NARROWED * gaussian.root)
        keys, variances = jax.random.split(jax.random.key(0), REPEATS), []
        for start, form in itertools.product((gaussian, narrow), ("paper", "leave-one-out")):
            shifts = [gradient(target, form, BATCH, start, key).shift for key in keys]
            variances.append(f"{BATCH * np.var(shifts, axis=0).sum():.1e}")
        print(fraction, seed, data["positive"].sum(), *variances, sep=", ")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
