"""A fit's output folder, written and read back.

``run.json`` and ``draws.nc`` hold everything. The other files are made from them for people and their programs.
"""

import dataclasses
import hashlib
import io
import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Evidence, Posterior, Scored
from rtjax.data.observations import Calendar, Observations
from rtjax.errors import InputError, Notice
from rtjax.results import draws, folders, netcdf
from rtjax.results.evidence import scored_digest
from rtjax.results.record import Record
from rtjax.results.text import csv_bytes

ESTIMATES, DRAWS, FIGURE, REPORT = "estimates.csv", "draws.nc", "summary.png", "report.html"
FORECASTS = "forecasts.csv"
CHECKPOINTS = ".rtjax-checkpoints"
"""The folder, within an output folder, from which an unfinished run resumes."""

_OWN = "rtjax"
"""The group of ``draws.nc`` for what ArviZ has no place for."""
_FURTHER = ("samples", "late")  # tables that not all ``Observations`` have


class Output(NamedTuple):
    """A folder in memory, which a worker can send to the process that has the disk."""

    files: dict[str, bytes]
    manifest: dict[str, Any]


def check_out(folder: str | os.PathLike[str], *, forecasts: bool = False) -> None:
    """Refuse, before fitting, a folder that the fit could not be saved to."""
    folders.check_writable(folder, (ESTIMATES, DRAWS, FIGURE, REPORT, *([FORECASTS] if forecasts else [])))


def render(
    record: Record,
    *,
    report: bool,
    keep_draws: bool = True,
    forecasts: pd.DataFrame | None = None,
    truth: pd.DataFrame | None = None,
) -> Output:
    """The files of an output folder."""
    files = {ESTIMATES: csv_bytes(record.estimates)}
    for name, table in record.tables.items():
        files.setdefault(re.sub(r"[^\w-]", "_", name) + ".csv", csv_bytes(table))
    if forecasts is not None:
        files[FORECASTS] = csv_bytes(forecasts)
    if keep_draws:
        files[DRAWS] = netcdf.to_bytes(draws.arviz_groups(record) | _own_groups(record))
    if report:
        from rtjax.results.report import figure_and_report

        files[FIGURE], files[REPORT] = figure_and_report(record, truth)
    return Output(files, _manifest(record))


def load(folder: str | os.PathLike[str]) -> Record:
    folder = Path(folder).expanduser()
    manifest = folders.read_manifest(folder)
    if manifest is None or manifest["format"] != "rtjax-fit":
        found = "has no run.json that rtjax can read" if folder.is_dir() else "is not a folder"
        found = found if manifest is None else f"holds a {manifest['format'].removeprefix('rtjax-')}, not one fit"
        raise InputError(f"{folder} {found}. Give the folder that a fit was saved to.")
    if manifest.get("format_version") != folders.FORMAT_VERSION:
        raise InputError(
            f"{folder} is in format {manifest.get('format_version')}, and this rtjax reads format "
            f"{folders.FORMAT_VERSION}. Upgrade rtjax."
        )
    if not manifest.get("complete"):
        raise InputError(f"Saving to {folder} was interrupted, so its files are not whole. Run the fit again.")
    if DRAWS not in manifest["files"]:
        raise InputError(f"{folder} was saved without its draws. Read its {ESTIMATES}, or refit without --no-draws.")
    try:
        return _restored(manifest, netcdf.read(folder / DRAWS))
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{folder} is damaged: {DRAWS} is missing or unreadable, or does not go with run.json "
            f"({type(error).__name__}: {error!s:.100}). Run the fit again."
        ) from None


def evidence_of(manifest: dict[str, Any]) -> Evidence | str:
    """The evidence in a fit's ``run.json``, or the reason why it has none."""
    evidence = manifest["evidence"]
    if "absent" in evidence:
        return evidence["absent"]
    log, se = (float("nan" if evidence[key] is None else evidence[key]) for key in ("log", "se"))
    return Evidence(log, se, evidence["data"])


def _manifest(record: Record) -> dict[str, object]:
    posterior, data = record.posterior, record.observations
    evidence = posterior.evidence
    latest = record.latest.assign(date=[_plain_date(date) for date in record.latest["date"]])
    return {
        "created": record.created,
        "reliable": record.reliable,
        "notices": [dataclasses.asdict(notice) for notice in posterior.notices],
        "latest": latest.to_dict("records"),
        "seed": record.settings["seed"],
        "settings": record.settings,
        "data": {
            "source": data.source,
            "hash": data.digest(),
            "scored": scored_digest(record),
            "levels": record.levels,
            "dated": data.calendar.dated,
            **({} if data.calendar.counts_days else {"calendar": dataclasses.asdict(data.calendar)}),
            "first_date": _plain_date(data.calendar.dates(data.first_day)[()]),
            "last_date": _plain_date(data.calendar.dates(data.last_day)[()]),
            "notices": [dataclasses.asdict(notice) for notice in data.notices],
        },
        "evidence": {"absent": evidence} if isinstance(evidence, str) else evidence._asdict(),
        "forecast": posterior.forecast,
        "diagnostics": posterior.diagnostics,
        "timings": record.timings,
        "versions": record.versions,
        "contents": {
            "fingerprint": _fingerprint(posterior),
            "groups": posterior.groups,
            "partial_from": posterior.partial_from,
            "series": list(posterior.series),
            "parameters": {name: draws.stored_name(name, record) for name in posterior.parameters},
            "matrices": {name: draws.stored_name(name, record) for name in posterior.matrices},
            "sample_stats": list(posterior.sample_stats),
            "scored": list(posterior.scored),
            "numbered": posterior.numbered,
        },
    }


def _own_groups(record: Record) -> netcdf.Groups:
    posterior, data = record.posterior, record.observations
    further = {name: _packed(table) for name in _FURTHER if (table := getattr(data, name)) is not None}
    parts = {
        "data": {"days": posterior.days, "observations": _packed(data.table)} | further,
        "exact": posterior.exact,
        "state": posterior.state,
        "scored": {f"{part}.{name}": x for name, own in posterior.scored.items() for part, x in own._asdict().items()},
        "tables": {name: _packed(table) for name, table in posterior.tables.items()},
    }
    return {
        f"{_OWN}/{part}": {
            name: netcdf.Array(tuple(f"dim_{index}_{axis}" for axis in range(np.ndim(values))), np.asarray(values))
            for index, (name, values) in enumerate(arrays.items())
        }
        for part, arrays in parts.items()
        if arrays
    }


def _restored(manifest: dict[str, Any], stored: dict[str, dict[str, np.ndarray]]) -> Record:
    contents, data, own = manifest["contents"], manifest["data"], stored[f"{_OWN}/data"]
    notices = tuple(Notice(**notice) for notice in data["notices"])
    calendar = Calendar(**data.get("calendar", {"dated": data["dated"]}))
    further: dict[str, Any] = {name: _unpacked(own[name]) for name in _FURTHER if name in own}
    observations = Observations(_unpacked(own["observations"]), calendar, data["source"], notices, **further)
    scored = stored.get(f"{_OWN}/scored", {})
    posterior = Posterior(
        days=own["days"],
        series={name: stored[draws.home(name, observations)][name] for name in contents["series"]},
        groups=tuple(contents["groups"]),
        parameters={name: stored["posterior"][key] for name, key in contents["parameters"].items()},
        exact=stored.get(f"{_OWN}/exact", {}),
        matrices={name: stored["posterior"][key] for name, key in contents["matrices"].items()},
        tables={name: _unpacked(packed) for name, packed in stored.get(f"{_OWN}/tables", {}).items()},
        sample_stats={name: stored["sample_stats"][name] for name in contents["sample_stats"]},
        evidence=evidence_of(manifest),
        diagnostics=manifest["diagnostics"],
        notices=tuple(Notice(**notice) for notice in manifest["notices"]),
        partial_from=contents["partial_from"],
        state=stored.get(f"{_OWN}/state", {}),
        scored={n: Scored(*(scored[f"{part}.{n}"] for part in Scored._fields)) for n in contents.get("scored", ())},
        numbered=tuple(contents.get("numbered", ())),
        forecast=manifest.get("forecast", {}),
    )
    if _fingerprint(posterior) != contents["fingerprint"]:
        raise ValueError("the draws are those of another fit")
    settings, timings, versions, created = (manifest[key] for key in ("settings", "timings", "versions", "created"))
    return Record(posterior, observations, settings, timings, versions, created, tuple(data["levels"]))


def _packed(table: pd.DataFrame) -> np.ndarray:
    """A table as the bytes of a JSON list of columns, which keeps types, missing values and text exactly."""
    columns = []
    for name, column in table.items():
        values = column.to_numpy()
        if values.dtype.kind in "biuf":
            columns.append([name, values.dtype.name, values.tolist()])
        elif values.dtype.kind == "M":
            columns.append([name, values.dtype.name, values.astype(np.int64).tolist()])
        else:
            columns.append([name, "object", column.astype(object).where(column.notna(), None).tolist()])
    text = json.dumps(columns, default=lambda value: value.item() if isinstance(value, np.generic) else str(value))
    return np.frombuffer(text.encode(), np.uint8)


def _unpacked(packed: np.ndarray) -> pd.DataFrame:
    columns = json.load(io.BytesIO(packed.tobytes()))
    return pd.DataFrame({name: v if kind == "object" else np.array(v, dtype=kind) for name, kind, v in columns})


def _fingerprint(posterior: Posterior) -> str:
    """Ties ``draws.nc`` to its ``run.json``, from one draw of each variable."""
    digest = hashlib.sha256()
    for name, values in sorted((posterior.exact | {k: v[0, 0] for k, v in posterior.series.items()}).items()):
        digest.update(name.encode() + np.nan_to_num(np.asarray(values, dtype="<f8")).tobytes())
    return digest.hexdigest()[:16]


def _plain_date(date: object) -> str | float:
    return (
        np.asarray(date).item() if isinstance(date, float | int | np.integer) else pd.Timestamp(date).date().isoformat()
    )
