"""How a report opens: a title, and what is happening, how sure that is, and what was assumed."""

import numpy as np
import pandas as pd

from rtjax.epidemiology import diseases
from rtjax.epidemiology.durations import Duration
from rtjax.results import summary
from rtjax.results.estimates import ALL
from rtjax.results.record import Record
from rtjax.results.text import date_label, percent

_DELAYS = {
    "delay": "a case is counted",
    "admission_delay": "an admission comes",
    "death_delay": "a death comes",
    "ed_visits_delay": "an emergency visit comes",
    "ed_share_delay": "an emergency visit comes",
    "shedding": "people shed into the sewers",
}


def title(record: Record) -> str:
    if given := record.settings.get("title"):
        return given
    if not record.has_rt:
        return f"Fit of {record.model_name}"
    disease = record.settings.get("disease")
    return f"How fast is {diseases.find(disease).label if disease else 'it'} spreading?"


def sentences(record: Record) -> list[str]:
    """An unreliable fit has none, nor have draws from the prior."""
    overall = record.latest[record.latest["group"] == ALL]
    if overall.empty or not record.reliable or record.is_prior:
        return []
    row = overall.iloc[0]
    return [_happening(row, date_label(row["date"], record.calendar.unit)), _how_sure(row), _assumed(record)]


def _happening(row: pd.Series, date: str) -> str:
    spread = f"each infected person was infecting about {row['rt']:.2f} others"
    if not (trend := summary.trend(row["probability_above_1"])):
        return f"On {date}, {spread}."
    if not (trend.startswith("not") or np.isnan(days := row["doubling_time"])):
        spread += f", at which pace infections {'double' if days > 0 else 'halve'} in {summary.duration(days)}"
    return f"On {date} the epidemic was {trend}: {spread}."


def _how_sure(row: pd.Series) -> str:
    if not row["upper_90"] > row["lower_90"]:
        return "This method does not say how sure that is."
    ends = f"{row['lower_90']:.2f} and {row['upper_90']:.2f}"
    text = f"That number of others, Rt, lies between {ends} with a chance of 9 in 10"
    chance = row["probability_above_1"]
    return (
        f"{text}." if np.isnan(chance) else f"{text}, and the chance that infections were rising is {percent(chance)}."
    )


def _assumed(record: Record) -> str:
    model, parts = record.settings["model"], []
    if "generation_time" in model and (generation := _mean(model["generation_time"])):
        first = " at first" * bool(model.get("generation_time_changes"))
        parts.append(f"one infection leads to the next after {generation:.1f} days on average{first}")
    else:
        parts.append("the model that is named below describes the outbreak")
    name = next((name for name in _DELAYS if model.get(name)), "delay")
    if "generation_time" in model and name in model and (model[name] or not model.get("signals")):
        days = _mean(model[name]) + _mean(model.get("incubation"))
        parts.append(f"{_DELAYS[name]} {f'about {days:.0f} days after' if days >= 1.5 else 'soon after'} infection")
    return f"This assumes that {', that '.join(parts)}, and that testing and reporting changed little."


def _mean(plain: object) -> float:
    """Of a time as settings hold it. That of a user's own model may be anything, and names no file to read."""
    if isinstance(plain, str):
        number = plain.partition(":")[2].partition(",")[0]
        return float(number) if number.replace(".", "", 1).isdigit() else 0.0
    table = plain.get("censored") if isinstance(plain, dict) else plain
    try:
        return Duration.of(table).mean if isinstance(table, list) else 0.0
    except ValueError:
        return 0.0
