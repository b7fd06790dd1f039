"""The combined results of a batch, gathered from its fits' folders one at a time."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtjax.batches.execution import Failure
from rtjax.batches.index import index_page
from rtjax.batches.jobs import Job
from rtjax.errors import InputError, Notice, suggest
from rtjax.hubs.submission import Submission
from rtjax.results import estimates, folders, latest, storage
from rtjax.results.evidence import Rival, bayes_factors
from rtjax.results.record import versions
from rtjax.results.text import csv_bytes, csv_cell, csv_text
from rtjax.workflow.result import Fit, load

STATUS, INDEX, COMPARISON = "status.csv", "index.html", "comparison.csv"
TOTAL = "total"
"""The name of the series that is a pool's sum."""
FILES = (storage.ESTIMATES, storage.FORECASTS, STATUS, INDEX, COMPARISON)
POOLED = "pooled"

_LATEST = latest.COLUMNS[1:]
_COMPARED = ("series", "run", "model", "log_evidence", "se", "log_bayes_factor", "probability", "reason")


class Entry(NamedTuple):
    """One series under one run."""

    series: str
    run: str
    model: str
    folder: str
    """From the batch's folder."""


@dataclass
class Tally:
    """What the driver knows that the fits' folders do not say."""

    failures: dict[Entry, Failure] = field(default_factory=dict)
    reused: int = 0
    exported: list[Entry] = field(default_factory=list)
    """Those of which forecasts are wanted."""
    steps: Counter[str] = field(default_factory=Counter)
    notices: dict[str, tuple[Notice, ...]] = field(default_factory=dict)
    """By series: those on its data as they were read now. A finished fit's may be of a column with another name."""
    pooled: dict[str, str] = field(default_factory=dict)
    """By run: the folder of the regions' total, from the batch's."""
    title: str | None = None
    assumed: tuple[str, ...] = ()
    """The notes on a disease's times."""

    def count(self, entry: Entry, job: Job) -> None:
        """Take note of a job whose data could be read, whether or not it is finished already."""
        self.steps[job.observations.step] += 1
        self.exported += [entry] if job.wanted.forecasts else []
        self.notices[entry.series] = job.observations.notices


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What ``rtjax.batch`` did, and the way to what it saved."""

    folder: Path
    status: pd.DataFrame
    """As ``status.csv``: a row for each series and run, ``ok``, ``unreliable`` or ``failed``, with its latest Rt."""
    comparison: pd.DataFrame | None
    """As ``comparison.csv``, if there were several runs."""
    reused: int
    """How many fits were finished already, and skipped."""
    steps: Counter[str] = field(default_factory=Counter)
    """How many fits had each time step in their data, such as ``1 week``."""
    submission: Submission | None = None
    """The file for the hub, if the batch was given one. It is saved in the folder ``hub``."""
    _pooled: dict[str, str] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()
    """The times that were taken for the ``disease``, in words."""

    @property
    def ok(self) -> bool:
        """Whether every fit is there, and reliable."""
        return bool((self.status["status"] == "ok").all())

    def estimates(self) -> pd.DataFrame:
        """The combined ``estimates.csv``, with names exactly as they were given."""
        text = ["series", "variable", "group", "kind", "run"]
        missing = dict.fromkeys(estimates.STATISTICS, [""])
        table = pd.read_csv(
            self.folder / storage.ESTIMATES, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=missing
        )
        restored = {name: table[name].map(csv_text) for name in text if name in table}
        return table.assign(
            **restored,
            **({} if table["date"].dtype.kind == "i" else {"date": pd.to_datetime(table["date"]).dt.as_unit("ns")}),
        )

    def load(self, series: str, run: str | None = None) -> Fit:
        """One series' fit. ``run`` is needed if there were several.

        Args:
            series: Its name, as in ``status``.
            run: The name of the run file, without its ending.
        """
        rows = self.status[self.status["series"] == series]
        if rows.empty:
            raise InputError(f"The batch has no series {series!r}. Its status table lists them.")
        chosen = rows if run is None else rows[rows["run"] == run]
        if len(chosen) != 1:
            raise InputError(f"Name one of the batch's runs. {suggest(run or '', rows['run'])}")
        if chosen["status"].iloc[0] == "failed":
            raise InputError(f"The fit of {series!r} failed: {chosen['reason'].iloc[0]}")
        return load(self.folder / chosen["folder"].iloc[0])

    def pooled(self, run: str | None = None) -> Fit:
        """The total of the regions of a pooled batch. Its variable ``shared_rt`` is the path that they share.

        Args:
            run: The run's name, if there were several.
        """
        if not self._pooled:
            raise InputError("This batch has no total: it was not made with pool=True, or no region could be fitted.")
        if run not in self._pooled and (run is not None or len(self._pooled) > 1):
            raise InputError(f"Name one of the batch's runs. {suggest(run or '', self._pooled)}")
        return load(self.folder / self._pooled[run or next(iter(self._pooled))])

    def __repr__(self) -> str:
        counts = self.status["status"].value_counts()
        parts = [f"{counts[status]} {status}" for status in ("ok", "unreliable", "failed") if status in counts]
        earlier = f" ({self.reused} finished earlier)" if self.reused else ""
        return f"Batch of {self.status['series'].nunique()} series in {self.folder}: {', '.join(parts)}{earlier}."


def gather(out: Path, entries: Sequence[Entry], tally: Tally) -> Batch:
    """Write the combined files. ``entries`` are in order of series."""
    failures = tally.failures
    rows = [_row(out, entry, failures.get(entry)) for entry in entries]
    status = pd.DataFrame(rows, columns=["series", "run", "model", "status", *_LATEST, "reason", "warnings", "folder"])
    status["date"] = pd.Series([row.get("date") for row in rows], dtype=object)  # so that day numbers stay whole
    runs = list(dict.fromkeys(entry.run for entry in entries))
    comparison = _comparison(rows) if len(runs) > 1 else None
    fitted = [entry for entry in entries if entry not in failures]
    files: dict[str, folders.Content] = {
        storage.ESTIMATES: _combined(
            out, storage.ESTIMATES, fitted, {"series": "series"}, {"run": "run"} if len(runs) > 1 else {}
        ),
        STATUS: csv_bytes(status),
        INDEX: index_page(rows, comparison, tally.pooled, tally.title, tally.assumed),
    }
    if comparison is not None:
        files[COMPARISON] = csv_bytes(comparison)
    if exported := [entry for entry in tally.exported if entry not in failures]:
        which = {"model_id": "run"} if len(runs) > 1 else {}
        files[storage.FORECASTS] = _combined(out, storage.FORECASTS, exported, which, {})
    manifest = {"runs": runs, "fits": status["status"].value_counts().to_dict(), "versions": versions()}
    folder = folders.publish(out, files, manifest | {"pooled": tally.pooled}, kind="batch")
    return Batch(folder, status, comparison, tally.reused, tally.steps, assumed=tally.assumed, _pooled=tally.pooled)


def _row(out: Path, entry: Entry, failure: Failure | None) -> dict[str, Any]:
    """A row of the status table, with what the index page and the comparison need besides."""
    if failure is not None:
        absent = {"status": "failed", "reason": failure.reason, "warnings": "", "folder": ""}
        return entry._asdict() | absent | {"evidence": "its fit failed"}
    manifest = folders.read_manifest(out / entry.folder)
    if manifest is None:
        raise InputError(f"{out / entry.folder} was changed while the batch ran. Run the batch again.")
    notices = manifest["notices"]
    overall: dict[str, Any] = next((row for row in manifest["latest"] if row["group"] == estimates.ALL), {})
    return entry._asdict() | {
        "status": "ok" if manifest["reliable"] else "unreliable",
        **{name: overall[name] for name in _LATEST if overall.get(name) is not None},
        "reason": " ".join(notice["message"] for notice in notices if notice["level"] == "unreliable"),
        "warnings": " ".join(dict.fromkeys(notice["code"] for notice in notices if notice["level"] == "warning")),
        "evidence": storage.evidence_of(manifest) if manifest["reliable"] else "its fit is unreliable",
        "scored": manifest["data"].get("scored"),
        "recent_rt": np.array(manifest["batch"]["recent_rt"], np.float32),
        "page": storage.REPORT if storage.REPORT in manifest["files"] else storage.ESTIMATES,
    }


def _comparison(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Bayes factors within each series, among its runs that have an evidence. The others say why they have none."""
    compared = []
    for series, of_series in groupby(rows, key=lambda row: row["series"]):
        runs = {row["run"]: Rival(row["model"], row["evidence"], row.get("scored")) for row in of_series}
        usable = {run: pair for run, pair in runs.items() if not isinstance(pair[1], str)}
        found, refusal = {}, "No other run of this series has an evidence."
        if len(usable) > 1:
            try:
                found = {row["run"]: row for row in bayes_factors(usable).to_dict("records")}
            except InputError as error:
                refusal = str(error)
        for run, (model, evidence, _) in runs.items():
            reason = f"No evidence: {evidence}" if isinstance(evidence, str) else "" if found else refusal
            compared.append({"series": series, "run": run, "model": model, "reason": reason} | found.get(run, {}))
    return pd.DataFrame(compared, columns=list(_COMPARED))


def _combined(
    out: Path, name: str, entries: Sequence[Entry], before: dict[str, str], after: dict[str, str]
) -> Iterator[bytes]:
    """One file of each fit, joined. ``before`` and ``after`` add columns, each from a field of ``Entry``."""
    if not entries:
        yield (",".join((*before, *estimates.COLUMNS, *after)) + "\n").encode()
    for entry in entries:
        first, last = ([csv_cell(getattr(entry, attribute)) for attribute in side.values()] for side in (before, after))
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        with (out / entry.folder / name).open(newline="", encoding="utf-8") as file:
            rows = csv.reader(file)
            header = next(rows)
            if entry is entries[0]:
                writer.writerow([*before, *header, *after])
            writer.writerows(first + row + last for row in rows)
        yield buffer.getvalue().encode(errors="backslashreplace")
