"""Fit series with a known Rt by several methods, and score them. Each fit is kept, so a stopped run resumes."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

import rtjax
from rtjax.cli.cache import use_compile_cache

METHODS = (
    "wallinga-teunis",
    "cori",
    "cori-informed",
    "renewal",
    "paper",
    "paper-summed",
    "svi-counts",
    "svi",
    "pmmh",
    "laplace",
)
"""cori-informed has a prior of mean 1 and sd 0.5. The last six fit the screening model, with these settings."""
SCREENING: dict[str, tuple[str, dict[str, object]]] = {
    "paper": ("svi", {"courses": "sampled", "engine.estimator": "paper", "engine.warm_start": False}),
    "paper-summed": ("svi", {"engine.estimator": "paper", "engine.warm_start": False, "engine.batch": 256}),
    "svi-counts": ("svi", {"engine.relaxed": False}),
} | {engine: (engine, {}) for engine in ("svi", "pmmh", "laplace")}
LEVELS = np.arange(10, 100, 10)


def parser(description: str | None, out: str, methods: str) -> argparse.ArgumentParser:
    use_compile_cache()
    data = os.environ.get("RTJAX_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=data, help="the folder of public data")
    parser.add_argument("--out", type=Path, default=Path("out") / out)
    parser.add_argument("--methods", type=lambda text: text.split(","), default=methods, help=", ".join(METHODS))
    return parser


def delay_of(model: "rtjax.models.Screening") -> np.ndarray:
    """Days from infection to a positive result, which is all that the other methods can be told of a programme."""
    if model.design == "uniform":
        curve = np.convolve(model.assay.conversions, model.test_delay.pmf())
    else:
        curve = model.assay.positive(model.retest_days if model.design == "longitudinal" else np.inf)
    curve = model.assay.conversions if curve[-1] > 0.1 else np.trim_zeros(curve, "b")
    return curve / curve.sum()


def _fit(data: pd.DataFrame, model: "rtjax.models.Screening", method: str) -> "rtjax.Fit":
    if method in SCREENING:
        engine, own = SCREENING[method]
        return rtjax.fit(data.dropna(axis=1, how="all"), model, engine=engine, settings=own, horizon=0, progress=False)
    settings = {"generation_time": model.generation_time, "delay": delay_of(model)}
    settings |= {
        "cori-informed": {"prior_mean": 1, "prior_sd": 0.5},
        "renewal": {"weekday_effect": False, "clean": False},
    }.get(method, {})
    cases = data[["date"]].assign(cases=data["positive"])
    return rtjax.fit(cases, method.removesuffix("-informed"), settings=settings, horizon=0, progress=False)


def scored(name: str, data: pd.DataFrame, model: "rtjax.models.Screening", method: str, out: Path) -> pd.DataFrame:
    """A row for each day: the error of the median, and whether each central interval holds the truth; else NaN."""
    path = out / method / f"{name}.csv"
    if not path.exists():
        table, truth = pd.DataFrame({"day": np.arange(len(data)), "error": np.nan}), data["true_rt"].to_numpy()
        started = time.process_time()
        try:
            fit = _fit(data.filter(["date", "tested", "positive"]), model, method)
        except rtjax.RtjaxError as error:
            print(f"{method} has no answer for {name}: {error}")
        else:
            table["cpu"], table["reliable"] = time.process_time() - started, float(fit.reliable)
            draws = fit.posterior.series["rt"][..., : len(data)].reshape(-1, len(data))
            table["bias"] = np.median(draws, axis=0) - truth
            table["error"] = table["bias"].abs()
            table["objective"] = fit.diagnostics.get("objective", np.nan)
            table["warned"] = float(any(notice.code == "intervals-untrusted" for notice in fit.notices))
            for level in LEVELS:
                lower, upper = np.quantile(draws, [0.5 - level / 200, 0.5 + level / 200], axis=0)
                table[f"inside_{level}"] = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(path.with_suffix(".part"), index=False)
        path.with_suffix(".part").replace(path)
    return pd.read_csv(path).assign(series=name, method=method, design=model.design)


def overall(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each method."""
    return scores.groupby("method", sort=False).agg(
        series=("series", "nunique"),
        days_answered=("error", lambda errors: errors.notna().mean()),
        error=("error", "mean"),
        bias=("bias", "mean"),
        inside_50=("inside_50", "mean"),
        inside_90=("inside_90", "mean"),
        reliable=("reliable", "mean"),
        warned=("warned", "mean"),
        median_cpu=("cpu", "median"),
    )
