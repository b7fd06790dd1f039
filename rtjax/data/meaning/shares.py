"""What a name says of the unit of a share. The size of the values never decides it: 0.5 may be either."""

from rtjax.data.files.cells import key_of
from rtjax.data.role_table import SHARE
from rtjax.errors import Notice

WHOLE = {"percent": 100.0, "proportion": 1.0}
"""What all of something is, in each unit."""

_WORDS = {
    "percent": {"percent", "percents", "percentage", "percentages", "pct", "perc"},
    "proportion": {"prop", "proportion", "proportions", "fraction", "frac"},
}
_VISITS = {"ed", "visits", "emergency"}


def unit_named(name: str) -> str | None:
    """``percent`` or ``proportion``, if the name speaks of just one of them."""
    found = [unit for unit, words in _WORDS.items() if words & _words(name)]
    return found[0] if len(found) == 1 else None


def names_share_of_visits(column: str) -> bool:
    """Such as ``percent_visits_rsv`` or ``ED visits (%)``."""
    return unit_named(column) is not None and bool(_VISITS & _words(column))


def unit_notices(column: str | None) -> list[Notice]:
    """A note of the unit in the name of the column of a share. It is saved with the fit, and a hub needs it."""
    if column is None or (unit := unit_named(column)) is None:
        return []
    return [Notice(f"share-{unit}", f"Column {column!r} was read as {SHARE}, in the unit {unit}.", "note")]


def _words(name: str) -> set[str]:
    return set(key_of(name.replace("%", " percent ").replace("per cent", "percent")).split("_"))
