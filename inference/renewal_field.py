"""The default fit of 176 real outbreaks: how many are reliable, how many absurd, and how long they take."""

import re
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from renewal_cases import parser

import rtjax

ABSURD_RT, ABSURD_RISE = 20.0, 1000.0
"""A median Rt above the first, or a median forecast of that many times the largest row (and over 10,000), is absurd."""

_PAGE, _COLUMNS = 24, 6


def timed(table: pd.DataFrame, times: pd.Series) -> tuple[rtjax.Fit, float]:
    """A fit that had to compile is made again."""
    events: list[str] = []
    jax.monitoring.clear_event_listeners()
    jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **_: events.append(event))
    for _ in range(2):
        started = time.process_time()
        fit = rtjax.fit(table, **times[["generation_time", "delay"]], cumulative=False, progress=False)
        if not any(event.endswith("backend_compile_duration") for event in events):
            break
    return fit, time.process_time() - started


def summary(fit: rtjax.Fit, table: pd.DataFrame) -> dict[str, object]:
    estimates = fit.estimates()
    rt = estimates.query("variable == 'rt'")["median"].max()
    forecast = estimates.query("variable == 'cases' and kind == 'forecast'")["median"].max()
    codes = [notice.code for notice in fit.notices]
    return {
        "reliable": fit.reliable,
        "absurd": bool(rt > ABSURD_RT or forecast > max(ABSURD_RISE * table["cases"].max(), 1e4)),
        "unchecked": "approximation-unchecked" in codes,
        "chains": fit.diagnostics["method"] == "chains",
        "log_evidence": getattr(fit.posterior.evidence, "log", np.nan),
        "latest_rt": fit.latest()["rt"].iloc[0],
        "highest_rt": rt,
        "highest_forecast": forecast,
        "notices": " ".join(codes),
    }


def draw(fits: dict[str, tuple[pd.DataFrame, pd.DataFrame]], path: Path) -> None:
    """The rows with their fit, and Rt below them."""
    figure = Figure(figsize=(19, 2.7 * -(-len(fits) // _COLUMNS)), layout="tight")
    axes = figure.subplots(2 * -(-len(fits) // _COLUMNS), _COLUMNS, squeeze=False)
    for place, (name, (estimates, rows)) in enumerate(fits.items()):
        above, below = axes[2 * (place // _COLUMNS) :][:2, place % _COLUMNS]
        first = estimates["date"].min()
        for panel, variable, colour in ((above, "cases", "C0"), (below, "rt", "C1")):
            own = estimates[estimates["variable"] == variable]
            days = (own["date"] - first).dt.days
            panel.fill_between(days, own["lower_90"], own["upper_90"], alpha=0.3, color=colour)
            panel.plot(days, own["median"], color=colour, linewidth=0.8)
            panel.set_xlim(0, (estimates["date"].max() - first).days)
        above.plot((rows["date"] - first).dt.days, rows["cases"], "k.", markersize=2.5)
        above.set_yscale("symlog", linthresh=1, linscale=0.3)
        above.set(ylim=(0, None), title=name)
        below.axhline(1, color="k", linewidth=0.4)
        below.set(yscale="log", ylim=(0.2, 12))
    figure.savefig(path, dpi=80)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--out", type=Path, default=Path("rtjax-field"), help="for a table and the plots")
    options.add_argument("--only", default="", help="a regular expression for the names of series")
    given = options.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    folder = given.data.parent / "field"
    series, settings = pd.read_csv(folder / "series.csv"), pd.read_csv(folder / "settings.csv", index_col="series")
    names, rows, page = [name for name in settings.index if re.search(given.only, name)], [], {}
    for number, name in enumerate(names, 1):
        table = series.loc[series["series"] == name, ["date", "cases"]]
        try:
            fit, seconds = timed(table, settings.loc[name])
        except rtjax.RtjaxError as error:
            rows.append({"series": name, "reliable": False, "seconds": np.inf, "notices": str(error)})
        else:
            rows.append({"series": name, "seconds": seconds} | summary(fit, table))
            page[name] = fit.estimates(), fit.tables["fitted_data"]
        print(*(f"{value:.3g}" if isinstance(value, float) else value for value in rows[-1].values()), flush=True)
        if page and (len(page) == _PAGE or number == len(names)):
            draw(page, given.out / f"to-{number:03}.png")
            page = {}
    found = pd.DataFrame(rows)
    found.to_csv(given.out / "fits.csv", index=False)
    print(found[["reliable", "absurd", "unchecked", "chains"]].sum().to_dict(), "of", len(found))
    seconds = found["seconds"]
    print(f"Within 10 CPU s: {(seconds <= 10).mean():.1%}. Median: {seconds.median():.2f}. Sum: {seconds.sum():.0f}.")


if __name__ == "__main__":
    main()
