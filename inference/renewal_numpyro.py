"""The default fit against NumPyro's own NUTS on ``kernels.program``, which shares the model with it and nothing else.

The series are short and simulated, as that sampler takes hundreds of steps a draw. The model has no sharp changes:
with them, that sampler does not converge within minutes.
"""

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_median
from renewal_cases import TIMES, benchmark, parser

import rtjax
from rtjax.inference import arviz_calls

MODEL = rtjax.models.Renewal(**TIMES, sharp_change=False)
SERIES = ("waves-10-0", "lockdown-10-0", "waves-1000-0")
PARAMETERS = ("rt_amplitude", "rt_length_scale", "transmission_overdispersion", "cases_overdispersion")


def distance(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Between the logarithms of draws by (chain, draw, element)."""
    ours, theirs = np.log(ours), np.log(theirs)
    sd = theirs.std(axis=(0, 1))
    apart, noise = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / sd, arviz_calls.mcse(theirs) / sd
    return (
        f"means {apart.mean():.3f} sd apart (at most {apart.max():.3f}; NUTS's own error {noise.mean():.3f}), "
        f"ratio of sds {(ours.std(axis=(0, 1)) / sd).mean():.3f}, NUTS's R-hat {arviz_calls.rhat(theirs).max():.3f}"
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--days", type=int, default=28)
    options.add_argument("--draws", type=int, default=400, help="of each of two chains, after half as many of warm-up")
    given = options.parse_args()
    for name in SERIES:
        table = benchmark(given.data)[name][["date", "cases"]][20 : 20 + given.days]
        fit = rtjax.fit(table, MODEL, horizon=0)
        with jax.enable_x64(True):
            kernel = NUTS(
                rtjax.kernels.program(rtjax.bind(table, MODEL)), init_strategy=init_to_median, max_tree_depth=8
            )
            sizes = {"num_warmup": given.draws // 2, "num_samples": given.draws, "num_chains": 2}
            sampler = MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False)
            sampler.run(jax.random.key(0))
            theirs = jax.device_get(sampler.get_samples(group_by_chain=True))
            divergences = int(sampler.get_extra_fields()["diverging"].sum())
        print(f"{name}, by {fit.diagnostics['method']}; NUTS diverged {divergences} times")
        print("  Rt:", distance(fit.posterior.series["rt"], theirs["rt"]))
        both = (np.stack([draws[name] for name in PARAMETERS], axis=2) for draws in (fit.posterior.parameters, theirs))
        print("  Parameters:", distance(*both), flush=True)


if __name__ == "__main__":
    main()
