"""Other teams' forecasts, paired with a backtest's targets and scored."""

import numpy as np
import pandas as pd

from rtjax.errors import Notice
from rtjax.evaluation.scores import KEYS, score
from rtjax.hubs.other_teams import UNNAMED
from rtjax.results.forecasts import LEVELS

_LATEST = 6


def score_submission(
    name: str, forecasts: pd.DataFrame, targets: pd.DataFrame, *, any_count: bool = False
) -> tuple[pd.DataFrame, list[Notice]]:
    """Scores on ``targets``, which has ``KEYS`` and ``observed``. With ``any_count``, they may count anything.

    A forecast belongs to the latest origin that is not after the day on which it was made, and at most six days before.
    """
    forecasts, notices = _dated_by_data(name, forecasts)
    forecasts = _with_our_target(name, forecasts, str(targets["target"].iloc[0]), any_count, notices)
    origins = np.unique(targets["reference_date"])
    made = forecasts["made"].to_numpy()
    paired = forecasts.iloc[:0].assign(reference_date=origins[:0])
    if made.dtype.kind == origins.dtype.kind:
        origin = origins[np.maximum(np.searchsorted(origins, made, side="right") - 1, 0)]
        age = (made - origin) / (np.timedelta64(1, "D") if made.dtype.kind == "M" else 1)
        paired = forecasts.assign(reference_date=origin)[(age >= 0) & (age <= _LATEST)]
        shared = [key for key in KEYS if key != "horizon"]
        paired = paired.dropna().sort_values("made").drop_duplicates(shared, keep="last")
        paired = targets[[*KEYS, "observed"]].merge(paired, on=shared)
    if not len(paired):
        example = ", ".join(f"{key} {str(targets[key].iloc[0]).removesuffix(' 00:00:00')}" for key in KEYS)
        message = (
            f"No forecast of {name} with all {len(LEVELS)} quantiles matches one of the backtest ({example}), so it "
            "was not scored. Check its locations, targets and dates, and --weekly."
        )
        return pd.DataFrame(), [Notice("no-matching-forecasts", message)]
    if len(paired) < len(targets):
        message = (
            f"{name} has all {len(LEVELS)} quantiles for only {len(paired)} of the {len(targets)} targets. "
            "Its mean scores are over those, so compare its skill and not its scores."
        )
        notices.append(Notice("fewer-forecasts", message))
    scores = score(paired["observed"].to_numpy(), paired[list(range(len(LEVELS)))].to_numpy(float))
    return pd.concat([paired[KEYS].assign(model=name), scores], axis=1), notices


def _dated_by_data(name: str, forecasts: pd.DataFrame) -> tuple[pd.DataFrame, list[Notice]]:
    """A team that forecasts the week that ends on its reference date did so before that day, without that week."""
    weekly = forecasts["target"].map(lambda target: target == UNNAMED or target.startswith("wk")).astype(bool)
    if not (weekly & (forecasts["made"] == forecasts["target_end_date"]) & forecasts["referenced"]).any():
        return forecasts, []
    message = (
        f"{name} forecasts the week that ends on its reference date, so its data ended a week before that. Each of "
        "its forecasts was paired with the origin in that earlier week, which had the same data."
    )
    day = np.timedelta64(1, "D") if forecasts["made"].dtype.kind == "M" else 1
    return forecasts.assign(made=forecasts["made"] - day), [Notice("paired-by-data", message, "note")]


def _with_our_target(
    name: str, forecasts: pd.DataFrame, ours: str, any_count: bool, notices: list[Notice]
) -> pd.DataFrame:
    """A hub's data call their counts ``value``. They are then of the team's one target of the same kind."""
    theirs = set(forecasts["target"])
    alike = [t for t in theirs if t == UNNAMED or (any_count and t.split()[:2] == ours.split()[:2])]
    if ours in theirs or len(alike) != 1:
        return forecasts
    if alike[0] != UNNAMED:
        message = f"The data do not say what they count, and were taken for {name}'s only such target, {alike[0]}."
        notices.append(Notice("target-assumed", message, "note"))
    return forecasts.assign(target=forecasts["target"].replace(alike[0], ours))
