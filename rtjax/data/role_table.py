"""What each role of a column of values is. The readers, the figures and the hubs all take it from here."""

from typing import Literal, NamedTuple


class Role(NamedTuple):
    label: str
    """The title of its figure."""
    aliases: str
    """Other names of its column, as ``cells.key_of`` writes them."""
    unit: Literal["events", "samples", "level", "share"] = "events"
    """New events, or samples taken, add up over a row's days. A level is as it stands; a share is a mean."""
    suppressible: bool = False
    """Whether it counts reports of illness, whose small values may be suppressed and whose last may be late."""
    spans_from: str | None = None
    """The role whose rows say which days its own rows cover."""
    sparse: bool = False
    """Whether most rows may lack it."""
    export_rank: int | None = None
    """Of the roles that a fit forecasts, the lowest is exported by default."""
    hub_word: str | None = None
    """In the name of a target that rtjax writes, if that is not the role's own name."""
    hub_pattern: str | None = None
    """Finds it in the name of a hub's target. A later role's pattern goes first."""
    share_of: str | None = None
    """The role of which it is a share, and which a hub's target in percent names."""
    reserved: bool = True
    """If false, a covariate or a site of a user's model may have the same name, and it then means nothing more."""


TABLE = {
    "cases": Role(
        "Reported cases",
        "case confirm confirmed incidence i reports falle faelle fallzahl casos casi cas nuovi_positivi anzahl_fall "
        "anzahlfall anzahl_falle",
        suppressible=True,
        export_rank=1,
        hub_word="case",
        hub_pattern=r"\bcases?\b",
    ),
    "imported": Role("Imported", "imports imported_cases cases_imported", spans_from="cases", sparse=True),
    "admissions": Role(
        "Admissions",
        "admitted hospital_admissions hospitalisations hospitalizations",
        suppressible=True,
        export_rank=2,
        hub_word="hosp",
        hub_pattern=r"hosp|admission",
    ),
    "tested": Role("Tested", "tests n_tested n_tests num_tested total_tests swabs", "samples"),
    "positive": Role(
        "Positive tests", "positives n_positive num_positive positive_tests", spans_from="tested", export_rank=4
    ),
    "active": Role("Active cases", "active_cases currently_infected totale_positivi", "level", export_rank=0),
    "recovered": Role("Recovered", "recoveries dimessi_guariti", export_rank=5),
    "deaths": Role(
        "Deaths",
        "death dead deceased fatalities deceduti",
        suppressible=True,
        export_rank=3,
        hub_word="death",
        hub_pattern=r"death",
    ),
    "ed_visits": Role(
        "Emergency visits",
        "emergency_visits er_visits",
        suppressible=True,
        export_rank=6,
        hub_pattern=r"\b(ed|emergency( department| room)?) visits",
    ),
    "ed_share": Role(
        "Share of emergency visits",
        "ed_visits_prop prop_ed_visits percent_visits ed_visits_percent",
        "share",
        export_rank=7,
        share_of="ed_visits",
    ),
    "occupancy": Role(
        "Patients in beds",
        "beds_occupied occupied_beds bed_occupancy hospital_occupancy in_hospital inpatients totale_ospedalizzati",
        "level",
        hub_pattern=r"occupan|occupied|\bcensus\b",
        reserved=False,
    ),
    "sequenced": Role(
        "Samples sequenced", "n_sequenced sequences typed genotyped", "samples", sparse=True, reserved=False
    ),
    "variant": Role(
        "Samples of the variant",
        "n_variant variant_sequences",
        "samples",
        spans_from="sequenced",
        sparse=True,
        reserved=False,
    ),
}

VALUE_ROLES = tuple(name for name, role in TABLE.items() if role.reserved)
"""The names that mean their role to every model, a user's own too."""
RANGE_ROLES = tuple(name for name, role in TABLE.items() if role.suppressible)
"""The roles of which a model with ``Needs.ranges`` takes suppressed counts as ranges."""
(SHARE,) = (name for name, role in TABLE.items() if role.unit == "share")
VISIT_ROLES = ("ed_visits", SHARE)
"""Those from which a pooled forecast learns, even if the model does not fit them."""
SAMPLE_ROLES = ("concentration", "detection_limit", "below_limit", "flow", "site", "lab")
"""Those of wastewater, which are read if a model requires ``concentration``."""
ROLES = ("date", *VALUE_ROLES, "group", "report_date", *SAMPLE_ROLES)
