"""Which columns describe samples of wastewater."""

import re

from rtjax.data.files import names
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning.roles import listed, only
from rtjax.data.meaning.timeline import is_filled
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import SAMPLE_ROLES
from rtjax.errors import InputError

# A column goes to the first of these that it matches, so that conc_lod is a limit and flow_normalised_conc no flow.
_NAMES = {
    "below_limit": r"(\w+_)?(below_(lod|loq|dl|limit|detection)\w*|non_?detect(ed)?|censored|"
    r"unter_(bg|ng|nwg|lod|loq|\w+grenze))",
    "detection_limit": r"(\w+_)?(lod|mdl|detection_limit|limit_of_detection|nachweisgrenze)(_\w+)?|limit|dl",
    "concentration": names.CONCENTRATION.pattern,
    "flow": r"(\w+_)?((in)?flow|flowrate|durchfluss|zufluss|caudal|debit)(_\w+)?",
    "site": r"(sampling_|sample_|treatment_)?(site|plant|wwtp|sewershed|catchment|location|station)(_(id|name|code))?",
    "lab": r"lab(oratory)?(_(id|name|code))?",
}
_OTHER_SITES = re.compile(
    r"((id|name|code|nom|nombre)_)?(standort|klaranlage|klaeranlage|anlage|messstelle|ara|rwzi|awzi|step|steu|edar|ptar|"
    r"ete|depuradora|planta|sitio|impianto|depuratore|renseanlaeg|facility|stp|stw|wwtf|wrrf|(treatment|sewage)_works|"
    r"(sampling|sample)_(point|location)|key_plot)(_(id|name|code|nr))?"
)
"""Looked for only if no column has one of the usual names."""
_NO_ROLE = re.compile(r"^true_|_(units?|method|type)$")
_UNIT = re.compile("unit|einheit")
_LABELS = ("site", "lab")
_FLOW_CORRECTED = re.compile(r"load|normali[sz]|flow|per_(day|capita|person)|pmmov")
_TARGETS = re.compile(r"(pcr_)?(target|pathogene?|virus|analyte|erreger|patogeno|typ)(_name)?|(\w+_)?units?|einheit")


def assign(table: Table, options: ReadOptions, taken: set[str]) -> dict[str, str]:
    """The column of each of ``SAMPLE_ROLES`` that the table has. Those ``taken`` have another role."""
    given = {role: name for role, name in options.columns.items() if role in SAMPLE_ROLES}
    chosen = {role: table.column(name) for role, name in given.items() if name != "none" or name in table.columns}
    if len({*chosen.values()} - taken) < len(chosen):
        raise InputError(f"--column gives one column of {table.name} two roles. Give each role its own.")
    free = [c for c in table.columns if c not in {*taken, *chosen.values()} and not _NO_ROLE.search(key_of(c))]
    for role, pattern in _NAMES.items():
        found = [c for c in free if re.fullmatch(pattern, key_of(c))]
        if role == "site" and not found:
            found = [c for c in free if _OTHER_SITES.fullmatch(key_of(c))]
        free = [c for c in free if c not in found]
        found = [c for c in found if is_filled(table, c).any()]
        found = [c for c in found if key_of(c) == role] or found
        if role == "flow" and _FLOW_CORRECTED.search(key_of(chosen.get("concentration", ""))):
            continue
        if role in _LABELS and len({tuple(table.distinct(c)[0]) for c in found}) == 1:
            found = found[-1:]  # a code and a name that say the same
        if found and role not in given:
            chosen[role] = only(table, role, found)
    if "concentration" not in chosen:
        raise InputError(
            f"{table.name} has no column that plainly holds concentrations, which shedding is for. Name it with "
            f"--column concentration=NAME. The columns are: {listed(table.columns)}."
        )
    return chosen


def require_one_target(table: Table, columns: dict[str, str]) -> None:
    """Rows of other pathogens, or in other units, would pass for replicates or for noise."""
    for column in (c for c in table.columns[:60] if c not in columns.values() and _TARGETS.fullmatch(key_of(c))):
        labels = table.text(column)
        by = [table.text(columns[role]) for role in _LABELS if role in columns and _UNIT.search(key_of(column))]
        seen: dict[tuple[str, ...], str] = {}
        for label, *series in zip(labels, *by, strict=True):
            if label and (first := seen.setdefault(tuple(series), label)).casefold() != label.casefold():
                raise InputError(
                    f"{table.name}: column {column!r} has both {first!r} and {label!r}, which cannot be fitted as one "
                    "series. Select one with --where COLUMN=VALUE, or give each its own scale with --column site=NAME."
                )
