"""The paper's tables, from fits by (state, model)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import rtjax
from rtjax.inference import convergence

STATES = ("tennessee", "new-york")
MODELS = ("sir-constant", "sir-varying", "seir-constant", "seir-varying")
LEVELS = {"lower_95": 0.025, "lower_75": 0.125, "median": 0.5, "upper_75": 0.875, "upper_95": 0.975}

# The paper's Tables 1 and 2, in the order of MODELS.
_ESS = {"tennessee": (3879, 2614, 3113, 2526), "new-york": (935, 1226, 10026, 8060)}
_PSRF = {"tennessee": (1.0004, 1.0102, 1.0109, 1.0008), "new-york": (1.0005, 1.0275, 1.0046, 1.0100)}
_PROBABILITY = {"tennessee": (0.199, 0.776, 7.237e-2, 1.775e-2), "new-york": (0.259, 0.730, 8.851e-5, 1.798e-2)}

Fits = dict[tuple[str, str], rtjax.Fit]


def unknowns(fit: rtjax.Fit) -> tuple[list[str], np.ndarray]:
    """The parameters and each week's last contact rate, as the paper monitors them: (chain, draw, unknown)."""
    posterior = fit.posterior
    weekly = posterior.series["contact_rate"][:, :, np.isin(posterior.days, fit.observations.counts("cases").day)]
    names = [*posterior.parameters, *(f"contact_rate_week_{week + 1}" for week in range(weekly.shape[2]))]
    return names, np.concatenate([np.stack(list(posterior.parameters.values()), axis=2), weekly], axis=2, dtype=float)


def diagnostics(fits: Fits, out: Path) -> pd.DataFrame:
    """Table 1. As in the paper, ``ess`` is the mean of the chains' multivariate effective sample sizes."""
    rows = []
    for (state, model), fit in fits.items():
        draws, place = unknowns(fit)[1], MODELS.index(model)
        timings = json.loads((out / f"{state}-{model}" / "run.json").read_text())["timings"]
        rows.append(
            {"state": state, "model": model}
            | {"ess": round(np.mean([convergence.multivariate_ess(chain) for chain in draws]))}
            | {"psrf": round(convergence.multivariate_psrf(draws), 3), "least_ess": round(fit.diagnostics["ess_bulk"])}
            | {"paper_ess": _ESS[state][place], "paper_psrf": _PSRF[state][place]}
            | {name: fit.diagnostics[name] for name in ("particles", "iterations")}
            | {"cpu_seconds": round(timings["fit_cpu"]), "seconds": round(timings["fit"])}
        )
    return pd.DataFrame(rows)


def evidence(fits: Fits, repeats: list[Fits]) -> pd.DataFrame:
    """Table 2. A repeat's ``z`` is its distance from the full run, in standard errors of that difference."""
    parts = []
    for state in dict.fromkeys(state for state, _ in fits):
        table = rtjax.compare({model: fits[state, model] for model in MODELS}).table
        table = table.drop(columns="model").rename(columns={"run": "model"}).assign(paper=_PROBABILITY[state])
        for seed, repeat in enumerate(repeats, 1):
            found = [repeat[state, model].evidence for model in MODELS]
            log, se = np.array([(np.nan, np.nan) if isinstance(one, str) else one[:2] for one in found]).T
            table[f"repeat_{seed}"], table[f"se_{seed}"] = log, se
            table[f"z_{seed}"] = (log - table["log_evidence"]) / np.hypot(se, table["se"])
        table.insert(0, "state", state)
        parts.append(table.round(3))
    return pd.concat(parts)


def standard_errors(fits: Fits) -> pd.DataFrame:
    """Table 3: the Monte Carlo standard error of one chain's mean, averaged over the chains."""
    columns = {}
    for (state, model), fit in fits.items():
        names, draws = unknowns(fit)
        scaled = draws / draws.std(axis=(0, 1))
        errors = [np.sqrt(np.diag(convergence.initial_sequence_covariance(chain)) / len(chain)) for chain in scaled]
        columns[f"{state}-{model}"] = pd.Series(np.mean(errors, axis=0) * draws.std(axis=(0, 1)), names)
    table = pd.DataFrame(columns).map(lambda value: float(f"{value:.2g}"))
    order = sorted(table.index, key=lambda name: (int(name.partition("_week_")[2] or 0), name))
    return table.loc[order].rename_axis("unknown").reset_index()


def forecast(fits: Fits, data: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The week after the data, beside what was reported in it."""
    rows = []
    for (state, model), fit in fits.items():
        draws, date = fit.posterior.series["cases"][:, :, -1], fit.estimates()["date"].max()
        quantiles = {name: round(np.quantile(draws, level)) for name, level in LEVELS.items()}
        truth = data[state].set_index("date").loc[date, "cases"]
        rows.append(
            {"state": state, "model": model, "date": date, "truth": truth, "mean": round(draws.mean())} | quantiles
        )
    return pd.DataFrame(rows)
