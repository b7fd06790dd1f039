"""The index page of a batch: the latest Rt of every series."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rtjax.results import summary
from rtjax.results.pages import as_table, page
from rtjax.results.text import percent

_WIDTH, _HEIGHT = 100, 28


def index_page(
    rows: Sequence[dict[str, Any]],
    comparison: pd.DataFrame | None,
    pooled: Mapping[str, str],
    title: str | None = None,
    assumed: Sequence[str] = (),
) -> bytes:
    """From the rows of the status table, and the folders of the ``pooled`` runs' totals."""
    shown = [row | _in_words(row) for row in rows]
    html = page(
        "index.html",
        rows=shown,
        series=len({row["series"] for row in rows}),
        has_rt=any("rt" in row for row in rows),
        several_runs=comparison is not None,
        runs=list(dict.fromkeys(row["run"] for row in rows)),
        troubled=[row for row in shown if row["status"] != "ok"],
        trends=Counter(row["trend"] for row in shown if row["trend"]).most_common(),
        comparison=None if comparison is None else as_table(comparison, len(comparison)),
        pooled=pooled,
        title=title,
        assumed=assumed,
        width=_WIDTH,
        height=_HEIGHT,
    )
    return html.encode(errors="xmlcharrefreplace")


def _in_words(row: dict[str, Any]) -> dict[str, object]:
    chance, days, date = row.get("probability_above_1", np.nan), row.get("doubling_time"), row.get("date", "")
    return {
        "date": f"day {date}" if isinstance(date, int) else date,
        "rt": f"{row['rt']:.2f}" if "rt" in row else "",
        "interval": f"{row['lower_90']:.2f} to {row['upper_90']:.2f}" if "upper_90" in row else "",
        "chance": "" if np.isnan(chance) else percent(chance),
        "trend": summary.trend(chance) if row["status"] == "ok" else "",
        "pace": "" if days is None else f"{'doubling' if days > 0 else 'halving'} in {summary.duration(days)}",
        "points": _points(row.get("recent_rt", ())),
    }


def _points(rt: ArrayLike) -> str:
    """A sparkline on one log scale for all series, from 0.5 to 2, with 1 in the middle."""
    y = _HEIGHT / 2 - (_HEIGHT / 2 - 1) * np.log2(np.clip(np.asarray(rt, float), 0.5, 2))
    return " ".join(f"{x:.0f},{value:.1f}" for x, value in zip(np.linspace(0, _WIDTH, len(y)), y, strict=True))
