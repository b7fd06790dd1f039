"""Ten simulated serosurveys in which 5% to 60% are already positive: is each fit reliable, and that share found?"""

import numpy as np
from renewal_cases import parser

import rtjax

SURVEY = {"test_onset": "gamma:17,5", "sensitivity": 0.9, "tested_fraction": 0.025}


def main() -> None:
    parser(__doc__).parse_args()
    model, passed = rtjax.models.Screening(generation_time="gamma:4.7,2.9", population=20_000, **SURVEY), 0
    for seed, share in enumerate(np.linspace(0.05, 0.6, 10), 100):
        data = rtjax.simulate(model, days=80, seed=seed)
        data["positive"] += np.random.default_rng(seed).binomial(data["tested"] - data["positive"], 0.9 * share)
        fit = rtjax.fit(data, model)
        codes = [notice.code for notice in fit.notices if notice.level != "note"]
        passed += not any(code.startswith("approximation-") for code in codes) and fit.reliable
        lower, median, upper = np.quantile(fit.posterior.parameters["past_infected"], [0.05, 0.5, 0.95])
        print(
            f"{share:.2f}: {median:.3f} ({lower:.3f} to {upper:.3f}) by {fit.diagnostics['method']}", *codes, flush=True
        )
    print(f"{passed} of 10 passed the engine's checks.")


if __name__ == "__main__":
    main()
