"""The column names that are recognised, as ``cells.key_of`` writes them."""

_OTHER_NAMES = {
    "date": "dates datum fecha data day days t time reference_date onset_date date_of_onset specimen_date "
    "week week_ending week_end week_end_date week_start week_beginning week_commencing week_number epiweek "
    "jour tag dia",
    "report_date": "reporting_date date_of_report date_reported reported_on",
    "group": "age_group agegroup age_band age_class age class stratum",
    "cases": "case confirm confirmed incidence i reports falle faelle fallzahl casos casi cas nuovi_positivi",
    "imported": "imports imported_cases cases_imported",
    "admissions": "admitted hospital_admissions hospitalisations hospitalizations",
    "tested": "tests n_tested n_tests num_tested total_tests swabs",
    "positive": "positives n_positive num_positive positive_tests",
    "active": "active_cases currently_infected totale_positivi",
    "recovered": "recoveries dimessi_guariti",
    "deaths": "death dead deceased fatalities deceduti",
}

PLAIN = {role: {role, f"new_{role}", f"daily_{role}", f"weekly_{role}"} for role in _OTHER_NAMES}
PLAIN["cases"] |= {"local", "local_cases"}
OTHER = {role: set(names.split()) for role, names in _OTHER_NAMES.items()}
GENERIC = {"count", "counts", "value", "n", "y", "number", "observation"}
"""Names of a count that do not say what is counted."""
NEVER_COUNTS = {"id", "index", "row", "year", "month", "weekday", "delay", "fips", "code", "population", "lat", "long"}
DAY_NUMBERS = {"day", "days", "t", "time", "jour", "tag", "dia"}

KNOWN = GENERIC.union(*PLAIN.values(), *OTHER.values())
