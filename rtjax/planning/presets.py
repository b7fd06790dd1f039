"""A disease's published times, laid under the settings that the user gave."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from rtjax.core import registry
from rtjax.epidemiology.diseases import SERIAL, Disease
from rtjax.errors import InputError, Notice


def missing_times(disease: Disease, model: str, settings: Mapping[str, Any]) -> tuple[dict[str, Any], Notice]:
    """The times that a model's settings lack, and a note of what was assumed."""
    known = {field.name for field in dataclasses.fields(registry.model_class(model))}
    if "generation_time" not in known:
        raise InputError(f"{model} has no generation time, so it cannot use --disease. See: rtjax models {model}")
    # Any other signal's delay says which columns are meant, and a delay of cases would add theirs.
    dated = any(key.endswith("delay") or key in ("incubation", "shedding", "signals") for key in settings)
    wanted = {"generation_time": disease.transmission} if "generation_time" not in settings else {}
    wanted |= {"delay": disease.incubation} if "delay" in known and not dated else {}
    found: dict[str, Any] = {}
    words = []
    for name, time in wanted.items():
        found[name], doubt = time.distribution, f"{name}_uncertainty"
        uncertain = doubt in known and f"{name}_changes" not in settings
        found |= {doubt: time.uncertainty} if uncertain and doubt not in settings else {}
        value = time.cited if doubt in settings else time.in_words(uncertain=uncertain)
        if name == "delay":
            words.append(f"The delay is the incubation period alone: {value}. {_reporting(disease, known)}")
        elif time.kind == SERIAL:
            words.append(f"A serial interval stands in for the generation time: {value}.")
        else:
            words.append(f"The generation time is {value}.")
    if not words:
        return found, Notice("disease-assumed", f"No time of {disease.label} was used, as you gave your own.", "note")
    if "delay" in settings and "incubation" not in settings:
        words.append("Your delay was taken as the whole time from infection.")
    text = " ".join(filter(None, (f"Assumed for {disease.label}.", *words, disease.remark)))
    return found, Notice("disease-assumed", text, "note")


def _reporting(disease: Disease, known: set[str]) -> str:
    text = (
        "That suits cases dated by onset, and is too short for reports, admissions or deaths. That delay is yours to "
        "give: set --delay to the time from infection to the file's date"
    )
    both = f", or to that from onset with --set incubation={disease.incubation.distribution}"
    return f"{text}{both * ('incubation' in known)}. Without it, Rt is dated too late."
