"""What the user can say about how a file is to be read."""

import codecs
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from rtjax.core.settings import Settings, setting, to_plain
from rtjax.data.observations import Calendar, DateLike, Needs
from rtjax.data.role_table import ROLES, TABLE
from rtjax.errors import InputError, suggest

_RECORDED_IF_SET = ("line_list", "sum", "step", "weeks", "suppressed_below", "incomplete", "revisions", "logged")
"""A batch knows a finished fit by a hash of its settings, and release 0.1 did not have these."""


def _as_text(pairs: object) -> object:
    """A run file or Python may give a name or a value as a number."""
    if not isinstance(pairs, Mapping):
        return {} if pairs is None else pairs
    return {str(k): tuple(map(str, v)) if isinstance(v, list | tuple) else str(v) for k, v in pairs.items()}


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Settings):
    """Which rows and columns to read, and the answers to what a file can leave in doubt."""

    start: DateLike | None = setting(None, help="The first date to use.", example="2024-03-01")
    end: DateLike | None = setting(None, help="The last date to use. Reports made after it are left out too.")
    columns: Annotated[dict[str, str], BeforeValidator(_as_text)] = setting(
        None, help="The column of each role, where it is not obvious; none leaves a role out.", example='{cases="n"}'
    )
    where: Annotated[dict[str, str | tuple[str, ...]], BeforeValidator(_as_text)] = setting(
        None, help="Use only the rows that have these values.", example='{state="Ohio"}'
    )
    cumulative: bool | tuple[str, ...] | None = setting(
        None, help="Whether the counts are running totals, or the roles that are.", example="cases,deaths"
    )
    dated_by: Literal["last", "first"] = setting("last", help="Which of its days dates a row that covers several.")
    gaps: Literal["missing", "sums", "zeros"] | None = setting(
        None, help="Days without a count are unknown (missing), counted in the next row (sums), or had none (zeros)."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = setting(None, help="The order in a date such as 01/02/24.")
    decimal: Literal["point", "comma"] | None = setting(None, help="The decimal mark, where 1.234 could mean either.")
    encoding: str | None = setting(None, help="The encoding of a text file that is not Unicode.", example="cp1250")
    sheet: Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int) else v)] | None = setting(
        None, help="The sheet of a workbook, the file in a ZIP archive or the table in R data, by name or number."
    )
    line_list: bool = setting(False, help="Each row is a case: count the rows by their date.")
    sum: bool = setting(False, help="Add up the rows that share a date.")
    step: Literal["day", "week", "month"] | None = setting(
        None, help="What the numbers in the column of dates count, where its name does not say."
    )
    weeks: Literal["iso", "mmwr"] | None = setting(
        None, help="Numbered weeks of a year run from Monday (iso) or from Sunday (mmwr)."
    )
    suppressed_below: Annotated[int, Field(ge=0)] | None = setting(
        None, help="A mark such as * or -99 stands for a count below this; 0 if it is for an unknown one.", example="5"
    )
    incomplete: Literal["drop", "keep"] = setting("drop", help="What to do with rows that the file flags as such.")
    revisions: Literal["learn", "ignore"] = setting(
        "learn", help="Whether earlier versions of the data are used to correct the last rows for late reports."
    )
    logged: Literal["ln", "log10", "log2", "no"] | None = setting(
        None, help="The kind of logarithm in which concentrations and their limits are written, if any."
    )

    def to_plain(self) -> dict[str, object]:
        """JSON values, laid out as a run file's ``[data]``."""
        kept = [f for f in fields(self) if f.name not in _RECORDED_IF_SET or getattr(self, f.name) != f.default]
        return {field.name: to_plain(getattr(self, field.name)) for field in kept}

    def check(self) -> None:
        if self.line_list and self.cumulative:
            raise InputError("The rows of a line list are cases, not running totals. Leave out --cumulative.")
        for role in self.cumulative if isinstance(self.cumulative, tuple) else ():
            if role not in TABLE:
                raise InputError(f"Setting cumulative: there is no role {role!r}. {suggest(role, TABLE)}")
        start: Any = self.start
        end: Any = self.end
        if start is not None and isinstance(start, type(end)) and start > end:
            raise InputError(f"--start {self.start} is after --end {self.end}.")
        try:
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, "ignore")
        except (LookupError, ValueError):
            raise InputError(f"Setting encoding: {self.encoding!r} is unknown. Try cp1252 or utf-16.") from None

    def check_columns(self, needs: Needs) -> None:
        """Besides the roles, ``columns`` may name the sites and covariates of a user's own model."""
        known = (*dict.fromkeys((*ROLES, *TABLE)), *needs.measured, *needs.covariates)
        for role in self.columns:
            if role not in known:
                raise InputError(f"There is no column role {role!r}. {suggest(role, known)}")

    def period(self, calendar: Calendar) -> tuple[float, float]:
        """The first and the last day to use, which are infinite where not given."""
        first = -math.inf if self.start is None else calendar.day(self.start, later=True)
        return first, math.inf if self.end is None else calendar.day(self.end)

    def is_cumulative(self, role: str) -> bool | None:
        """What the user said of one role, if anything."""
        return role in self.cumulative if isinstance(self.cumulative, tuple) else self.cumulative


DEFAULTS = ReadOptions()
