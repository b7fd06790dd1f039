"""The paper's simulations with two and four groups, repeated, and the authors' own simulated epidemic."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from study import HERE, engine_settings, parser, show

import rtjax
from rtjax.models.hawkes import simulation
from rtjax.models.hawkes.binding import assemble
from rtjax.models.hawkes.structure import structure
from rtjax.planning.plans import make_plan

SEEDS, DISPERSION, LEAD, WEEKS = 4963, 0.004, 3, 16
FEWEST_CASES = 3000  # an epidemic that dies out would cover its zeros too easily
LARGEST_SHARE = 0.9  # of a group's susceptibles that its cases may imply; above 1 the fit is refused


class Design(NamedTuple):
    first_weights: tuple[float, ...]
    smoothness: float


DESIGNS = {"two-groups": Design((0.2, 0.17), 15.22), "four-groups": Design((0.49, 0.47, 0.10, 0.38), 25.57)}


def simulated(name: str, rng: np.random.Generator) -> tuple[simulation.Epidemic, dict[str, float]]:
    """Weeks -2 to 16, and the susceptibles of week 1 as the paper estimates them. Selection is on the cases alone."""
    model = make_plan(config=HERE / f"{name}.toml").model
    groups = structure(model, model.contacts.labels)
    dynamics = assemble(model, groups, np.tile(SEEDS / 21 * groups.population / groups.population.sum(), (21, 1)))
    while True:
        weights = simulation.random_walk(
            np.array(DESIGNS[name].first_weights), DESIGNS[name].smoothness, LEAD + WEEKS, rng
        )
        epidemic = simulation.epidemic(dynamics, weights, DISPERSION, rng)
        left = groups.susceptibles - epidemic.cases[1 : LEAD + 1].sum(axis=0) / model.reporting_rate
        cases = epidemic.cases[LEAD:].sum(axis=0)
        if cases.sum() >= FEWEST_CASES and np.all(cases / model.reporting_rate < LARGEST_SHARE * left):
            return epidemic, dict(zip(groups.groups, left.tolist(), strict=True))


def weekly(fit: rtjax.Fit, variable: str) -> np.ndarray:
    """(chain, draw, week, group), for the fitted weeks."""
    return fit.posterior.series[variable][:, :, 6 : 7 * WEEKS : 7, :-1]


def scores(draws: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    return {
        "coverage_90": np.mean((low <= truth) & (truth <= high)),
        "error": np.abs(median - truth).sum() / truth.sum(),
        "width_90": (high - low).sum() / truth.sum(),
    }


def repeated(name: str, options: argparse.Namespace) -> None:
    rows: list[dict[str, Any]] = []
    for index in range(options.epidemics):
        epidemic, susceptibles = simulated(name, np.random.default_rng([options.seed, index]))
        data = epidemic.table(tuple(susceptibles)).iloc[len(susceptibles) :]
        settings = engine_settings(options) | {"susceptibles": susceptibles, "record_parents": options.record_parents}
        fit = rtjax.fit(
            data, config=HERE / f"{name}.toml", settings=settings, seed=options.seed + index, progress=False
        )
        links = epidemic.links[LEAD:].sum(axis=0)
        found = {
            "weekly_infections": scores(weekly(fit, "weekly_infections"), epidemic.infections[LEAD:]),
            "weight": scores(weekly(fit, "weight"), epidemic.weight[LEAD:]),
            "rt": scores(weekly(fit, "rt"), epidemic.rt[LEAD:]),
        } | {method: scores(draws, links) for method, draws in fit.posterior.matrices.items()}
        rows += [{"variable": key, "unreliable": not fit.reliable} | values for key, values in found.items()]
        if index == 0:
            show(f"{name}-links", links_table(fit, links), options)
            errors = fit.tables["monte_carlo_error"]
            show(f"{name}-mcse", errors[errors["variable"].isin(["weight", "weekly_infections"])], options)
    by_variable = pd.DataFrame(rows).groupby("variable", sort=False)
    means = by_variable.mean().assign(coverage_se=by_variable["coverage_90"].sem())
    show(f"{name}-coverage", means.reset_index(), options)


def links_table(fit: rtjax.Fit, truth: np.ndarray) -> pd.DataFrame:
    """The paper's Tables 4 to 7: the median and the 99% interval by each method."""
    groups = fit.posterior.groups[:-1]
    columns = {"true": truth.ravel()}
    for method, draws in fit.posterior.matrices.items():
        ends = np.quantile(draws, [0.5, 0.005, 0.995], axis=(0, 1)).reshape(3, -1).round()
        columns |= dict(zip((method, f"{method}_low", f"{method}_high"), ends, strict=True))
    return pd.DataFrame(columns, pd.MultiIndex.from_product([groups, groups], names=["from", "to"])).reset_index()


def authors(options: argparse.Namespace) -> None:
    """With the true seeds, since the file begins with week 1."""
    folder = options.data / "lamprinakou_simulated"
    groups = pd.read_csv(folder / "scenario6_groups.csv", index_col="age_group")
    weeks = pd.read_csv(folder / "scenario6_weekly.csv")
    settings = engine_settings(options) | {
        "susceptibles": groups["Susc_vec"],
        "seeds": {group: list(own) for group, own in groups.filter(like="n_seeds").iterrows()},
    }
    config, columns = HERE / "two-groups.toml", {"cases": "Y"}
    fit = rtjax.fit(weeks[weeks["week"] <= WEEKS], config=config, settings=settings, columns=columns, seed=options.seed)
    truth = weeks.pivot(index="week", columns="age_group")
    rows = [
        {"variable": variable} | scores(weekly(fit, variable), truth[column].to_numpy()[:WEEKS])
        for variable, column in (("weekly_infections", "n_latent"), ("weight", "alpha"))
    ]
    show("authors-coverage", pd.DataFrame(rows), options)
    true = {"smoothness": groups["c"].iloc[0], "dispersion": groups["v_nb"].iloc[0]}
    parameters = fit.parameters()[["parameter", "lower_95", "median", "upper_95"]]
    show("authors-parameters", parameters.assign(true=parameters["parameter"].map(true)), options)
    forecast = fit.estimates().query("variable == 'cases' and kind == 'forecast' and group != 'all'")
    forecast = forecast.assign(true=forecast["group"].map(truth["Y"].loc[WEEKS + 1]))
    show("authors-forecast", forecast[["group", "lower_95", "median", "upper_95", "true"]], options)
    errors = fit.tables["monte_carlo_error"]
    show("authors-mcse", errors[errors["variable"].isin(["weight", "weekly_infections"])], options)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=[*DESIGNS, "authors"])
    arguments.add_argument("--epidemics", type=int, default=20)
    arguments.add_argument("--record-parents", action="store_true", help="count links by method A too")
    options = arguments.parse_args()
    for name in DESIGNS:
        if options.only in (None, name):
            repeated(name, options)
    if options.only in (None, "authors"):
        authors(options)


if __name__ == "__main__":
    main()
