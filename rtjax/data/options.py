"""What the user can say about how a file is to be read."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from rtjax.core.settings import Settings, setting
from rtjax.data.observations import ROLES, VALUE_ROLES, DateLike
from rtjax.errors import InputError, suggest


def _as_text(pairs: Any) -> Any:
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
        None, help="The sheet of a workbook, by name or by number from 1."
    )

    def check(self) -> None:
        for role in self.columns:
            if role not in ROLES:
                raise InputError(f"There is no column role {role!r}. {suggest(role, ROLES)}")
        for role in self.cumulative if isinstance(self.cumulative, tuple) else ():
            if role not in VALUE_ROLES:
                raise InputError(f"Setting cumulative: there is no role {role!r}. {suggest(role, VALUE_ROLES)}")
        start: Any = self.start
        end: Any = self.end
        if start is not None and isinstance(start, type(end)) and start > end:
            raise InputError(f"--start {self.start} is after --end {self.end}.")
        try:
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, "ignore")
        except (LookupError, ValueError):
            raise InputError(f"Setting encoding: {self.encoding!r} is unknown. Try cp1252 or utf-16.") from None

    def is_cumulative(self, role: str) -> bool | None:
        """What the user said of one role, if anything."""
        return role in self.cumulative if isinstance(self.cumulative, tuple) else self.cumulative


DEFAULTS = ReadOptions()
