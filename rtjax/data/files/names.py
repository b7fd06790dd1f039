"""The column names that are recognised, as ``cells.key_of`` writes them."""

import re

from rtjax.data.files.cells import key_of
from rtjax.data.role_table import TABLE, VALUE_ROLES

_OTHER_NAMES = {
    "date": "dates datum fecha data day days t time reference_date onset_date date_of_onset specimen_date "
    "week week_ending week_end week_end_date week_start week_beginning week_commencing week_number epiweek "
    "jour tag dia",
    "report_date": "reporting_date date_of_report date_reported reported_on",
    "group": "age_group agegroup age_band age_class age class stratum",
} | {name: role.aliases for name, role in TABLE.items()}

PLAIN = {role: {role, f"new_{role}", f"daily_{role}", f"weekly_{role}"} for role in _OTHER_NAMES}
PLAIN["cases"] |= {"local", "local_cases"}
OTHER = {role: set(names.split()) for role, names in _OTHER_NAMES.items()}
GENERIC = {"count", "counts", "value", "n", "y", "number", "observation", "weekly_count", "daily_count", "anzahl"}
"""Names of a count that do not say what is counted."""
NEVER_COUNTS = {"id", "index", "row", "year", "month", "weekday", "delay", "fips", "code", "population", "lat", "long"}
PLAIN_TIMES = {"t", "time", "date", "dates", "datum", "fecha", "data"}
"""Names under which 1, 2, 3 are taken for days, with a warning."""
AGES = {"age", "age_years", "age_in_years", "edad", "alter", "idade", "eta", "leeftijd"}
VERSIONS = {"as_of", "asof", "as_of_date", "issue", "issue_date", "version", "vintage", "snapshot", "snapshot_date"}
"""Names of the date on which a whole series was published."""
REPORTS = PLAIN["report_date"] | OTHER["report_date"] | VERSIONS

CONCENTRATION = re.compile(
    r"(\w+_)?(conc|[ck]on[cz]entra\w+|copies|g?cp?_(per_)?m?l|viral_load|viruslast|carga_viral|charge_virale)(_\w+)?"
)

YES = {"true", "t", "yes", "y", "1", "x", "ja", "j", "wahr", "waar", "oui", "vrai", "si", "sim", "verdadero", "vero"}
NO = {"false", "f", "no", "n", "0", "nein", "nee", "nej", "nei", "falsch", "onwaar", "non", "faux", "nao", "falso"}

COUNT_WORDS = GENERIC.union(*(PLAIN[role] | OTHER[role] for role in VALUE_ROLES))
KNOWN = COUNT_WORDS.union(*(PLAIN[role] | OTHER[role] for role in PLAIN if role not in TABLE), {"concentration"})

TOTALS = {"total", "totals", "totale", "totaal", "totalt", "todos", "tous", "sum", "summe", "gesamt", "insgesamt"}
TOTALS |= {"all", "alle", "overall", "both", "ensemble"}
_TOTAL = re.compile(rf"(grand_|sub)?({'|'.join(TOTALS)})(_(ages?|groups?|sexes|genders|regions|areas|cases|persons))*")


def is_total(label: str) -> bool:
    """Whether a label, such as ``Total`` or ``All ages``, names the sum of the rows beside it."""
    return bool(_TOTAL.fullmatch(key_of(label)))


def is_identifier(column: str) -> bool:
    """Whether a column's name is that of a serial number or a code, such as ``case_id`` or ``IdLandkreis``."""
    key = key_of(re.sub(r"^Id(?=[A-Z])|(?<=[a-z])ID$", "_id_", column))
    return bool({"id", "uid", "uuid"} & set(key.split("_"))) or key in ("caseid", "case_no", "case_number", "patient")
