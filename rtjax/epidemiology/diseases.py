"""Published times of some diseases, for a first fit.

Those with a DOI are quoted from the database epiparameterDB (CC0). The standard error of a mean or an sd is its 95%
interval's width over 3.92. Where a source gives a log-normal's median and dispersion, they were converted.
"""

import re
from typing import NamedTuple

from rtjax.errors import InputError, suggest

SERIAL, GENERATION, INCUBATION = "serial interval", "generation time", "incubation period"

_ASSUMED_ERROR = 0.1, 0.2  # of a mean and of an sd, as shares of them


class Time(NamedTuple):
    """A distribution of days."""

    kind: str
    family: str
    mean: float
    sd: float
    source: str | None
    """``None`` for a value that is only conventional."""
    errors: tuple[float, float] | None = None
    """The standard errors of the mean and of the sd, if the source has intervals."""

    @property
    def distribution(self) -> str:
        return f"{self.family}:{self.mean:g},{self.sd:g}"

    @property
    def uncertainty(self) -> tuple[float, float]:
        return self.errors or (round(_ASSUMED_ERROR[0] * self.mean, 2), round(_ASSUMED_ERROR[1] * self.sd, 2))

    @property
    def cited(self) -> str:
        return f"{self.distribution} ({self.source or 'a conventional value, with no citation'})"

    def in_words(self, *, uncertain: bool = True) -> str:
        if not uncertain:
            return f"{self.cited}, taken as exact"
        doubt = "give or take {:g} days in its mean and {:g} in its sd".format(*self.uncertainty)
        return f"{self.cited}, {doubt}" + (", which is an assumption" if self.errors is None else "")


class Disease(NamedTuple):
    name: str
    label: str
    transmission: Time
    incubation: Time
    remark: str = ""
    aliases: tuple[str, ...] = ()


_LESSLER = "Lessler et al. 2009, doi:10.1016/S1473-3099(09)70069-6"
_WHO = "WHO Ebola Response Team 2015, doi:10.1056/NEJMc1414992"
_MADEWELL = "Madewell et al. 2022, doi:10.1101/2022.10.26.22281516"

DISEASES = (
    Disease(
        "covid-19",
        "COVID-19",
        Time(SERIAL, "lognormal", 4.7, 2.9, "Nishiura et al. 2020, doi:10.1016/j.ijid.2020.02.060", (0.59, 0.77)),
        Time(INCUBATION, "lognormal", 5.6, 2.8, "Linton et al. 2020, doi:10.3390/jcm9020538", (0.33, 0.36)),
        "These are of the virus of early 2020. Later variants are quicker.",
        ("covid", "sars-cov-2"),
    ),
    Disease(
        "influenza",
        "influenza",
        Time(GENERATION, "weibull", 2.8, 1.3, "Lessler et al. 2009, doi:10.1056/NEJMoa0906089", (0.4, 0.18)),
        Time(INCUBATION, "lognormal", 1.5, 0.66, _LESSLER, (0.06, 0.06)),
        "These are of influenza A.",
        ("flu", "influenza-a"),
    ),
    Disease(
        "rsv",
        "RSV",
        Time(GENERATION, "gamma", 7.5, 2.1, None),
        Time(INCUBATION, "lognormal", 4.5, 1.0, _LESSLER, (0.26, 0.21)),
        aliases=("respiratory-syncytial-virus",),
    ),
    Disease(
        "measles",
        "measles",
        Time(GENERATION, "gamma", 11.7, 3, None),
        Time(INCUBATION, "lognormal", 12.8, 2.7, _LESSLER, (0.39, 0.27)),
    ),
    Disease(
        "ebola",
        "Ebola",
        Time(SERIAL, "gamma", 14.2, 9.6, _WHO, (0.56, 0.54)),
        Time(INCUBATION, "gamma", 10.3, 8.2, _WHO, (0.2, 0.2)),
        "These are of West Africa in 2014.",
        ("evd", "ebola-virus-disease"),
    ),
    Disease(
        "marburg",
        "Marburg",
        Time(SERIAL, "gamma", 9, 5.4, "Ajelli and Merler 2012, doi:10.1371/journal.pone.0050948", (0.46, 1.2)),
        Time(INCUBATION, "gamma", 7.4, 3, "fitted to the median and range of Pavlin 2014, doi:10.1186/1756-0500-7-906"),
        "Both rest on few data.",
        ("mvd", "marburg-virus-disease"),
    ),
    Disease(
        "mpox",
        "mpox",
        Time(SERIAL, "gamma", 8.5, 5, _MADEWELL, (0.66, 0.61)),
        Time(INCUBATION, "lognormal", 5.6, 4.4, _MADEWELL, (0.89, 1.5)),
        "These are of the outbreak of 2022. Marziano et al. 2024 (doi:10.3201/eid3010.240665) found generation times "
        "of 11 and 17 days in clade I.",
        ("monkeypox",),
    ),
    Disease(
        "mers",
        "MERS",
        Time(SERIAL, "gamma", 6.8, 4.1, "Cauchemez et al. 2016, as in the R package EpiEstim"),
        Time(INCUBATION, "gamma", 6.7, 2.9, "Cowling et al. 2015, doi:10.2807/1560-7917.es2015.20.25.21163"),
        "In South Korea, Cowling et al. found a serial interval of 12.6 days.",
        ("mers-cov",),
    ),
    Disease(
        "sars",
        "SARS",
        Time(SERIAL, "gamma", 8.4, 3.8, "that of Hong Kong's outbreak of 2003 in the R package EpiEstim"),
        Time(INCUBATION, "lognormal", 4.8, 3.1, _LESSLER, (0.24, 0.3)),
        aliases=("sars-cov-1",),
    ),
)


def find(name: object) -> Disease:
    """By its name or an alias, in any letter case and with any punctuation."""
    for disease in DISEASES:
        if _key(name) in map(_key, (disease.name, *disease.aliases)):
            return disease
    known = suggest(str(name).lower(), (disease.name for disease in DISEASES))
    raise InputError(f"There are no times for the disease {name!r:.60}. {known} Or give --generation-time and --delay.")


def _key(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())
