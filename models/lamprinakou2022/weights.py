"""Bayes factors for separate against shared weights, on two groups simulated under each."""

import pandas as pd
from study import HERE, engine_settings, parser, show

import rtjax
from rtjax.planning.plans import make_plan

CONFIG = HERE / "two-groups.toml"
VARIANTS = ("separate", "shared")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--engine", choices=["particle", "pmmh"], default="particle")
    arguments.add_argument("--weeks", type=int, default=12)
    options = arguments.parse_args()
    model = make_plan(config=CONFIG).model
    sizes = engine_settings(options)
    tables = []
    for truth in VARIANTS:
        data = rtjax.simulate(
            model, scenario="random-walk", days=7 * options.weeks, seed=options.seed, settings={"variant": truth}
        )
        fits = {
            variant: rtjax.fit(data, config=CONFIG, engine=options.engine, settings=sizes | {"variant": variant})
            for variant in VARIANTS
        }
        for variant, fit in fits.items():
            found = {"note": fit.evidence} if isinstance(fit.evidence, str) else fit.evidence._asdict()
            tables.append({"truth": truth, "variant": variant, "reliable": fit.reliable} | found)
    show(f"weights-{options.engine}", pd.DataFrame(tables).drop(columns="data", errors="ignore"), options)


if __name__ == "__main__":
    main()
