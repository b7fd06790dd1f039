"""The constants of the forecasters ``learned`` and ``combined``. docs/forecasters.md has the forms.

They were chosen by the log-scale WIS on influenza admissions in the US states up to May 2024, on COVID-19's emergency
visits there up to October 2024, and on the COVID-19 hub's rounds up to 2025-04-12. Times are in weeks.
"""

from typing import NamedTuple

# A region's level. The variances are of log counts.
HALF_PRECISE = 20.0  # the weekly count at which a week's growth is half noise
LEVEL_VARIANCE, LEVEL_VARIANCE_OF_GROWTH, FIRST_VARIANCE = 0.024, 0.125, 0.05
NOISE_VARIANCE, NOISE_TAILS = 0.005, 4.0
FOLLOWS_VISITS = 0.4  # the share of a region's own growth in visits that its level is expected to follow
OUTLYING_GROWTH, HALF_TRUSTED = 0.25, 0.04  # in the common growth; and the variance of a revision that halves a weight
TREND_MEMORY = 0.4  # the share of the smoothed growth that is kept from one week to the next

# The damped trend
DAMPING, OWN_SHARE = 0.82, 0.5


class Term(NamedTuple):
    """The prior of a slope of the regression."""

    mean: float
    """In units that ``regression.terms`` has scaled to the week ahead."""
    size: float
    """The usual size of the term."""
    weeks: float
    """Of data, that the prior is worth."""


TERMS = {
    "constant": Term(0.0, 1.0, 8.0),
    "trend": Term(1.0, 0.18, 8.0),
    "own trend": Term(OWN_SHARE, 0.12, 8.0),
    "last week": Term(-0.2, 0.08, 8.0),
    "own excess": Term(-0.1, 0.25, 8.0),
    "visits' trend": Term(0.75, 0.06, 24.0),
    "visits' last week": Term(0.55, 0.08, 24.0),
    "own visits' trend": Term(0.2, 0.08, 24.0),
    "own visits' level": Term(0.5, 0.12, 24.0),
    "used up": Term(0.0, 0.4, 2.7),
    "used up for each": Term(-0.1, 0.4, 2.7),
    "trend and used up": Term(0.0, 0.08, 2.7),
    "lead": Term(0.0, 0.5, 2.7),
    "earlier years": Term(0.4, 0.1, 24.0),
    "earlier years' trend": Term(-0.4, 0.1, 24.0),
    "turn of the year": Term(0.45, 0.15, 96.0),
}
HALF_LIFE = 60.0  # of a week's weight in the regression
STAND_IN_WEIGHT = 0.35  # of a week in which visits stand in for the counts
OUTLYING_CHANGE = 0.2
IMMUNE_WEEKS = 10.0  # over which counts fade from the recent sum
LONG_HISTORY = 26.0, 52.0  # between these lengths, a region's mean comes to stand for its usual level
EXCESS_MEMORY, GAP_MEMORY = 0.8, 0.75
SEASON_SD = 1.5  # of the kernel that smooths earlier years' growth
YEAR_END = 1.0, 14.0, 12.0  # the day of the year on which a week ends that is raised most; the sds before and after it

# The renewal model's forecast
RENEWAL_WEEKS, RENEWAL_LEAD_DAYS, RENEWAL_PERSISTENCE = 8, 21, 3.0  # the last in generations

# The combination
PRIOR_WEIGHTS = {"learned": 0.75, "renewal": 0.15, "damped": 0.1}
SHARPNESS, HALF_SHARP = 15.0, 10.0  # the power of the past errors' ratio, and the weeks that give half of it
ERROR_HALF_LIFE = 26.0

# The errors: Student-t, with a squared scale that is a sum of causes. Each has a factor, which past errors tell.
TAILS = 6.0
BASE_SD, WEEK_SD, WEEK_POWER = 0.1, 0.09, 1.6
WITH_VISITS, SD_OF_YEAR_END, SD_OF_TREND, OF_LEVEL_VARIANCE = 0.55, 0.25, 0.45, 2.0
CAUSE_WEEKS = 5.0, 2.0, 2.0, 2.0  # of data, that each factor's prior of 1 is worth
REGION_WEEKS = 10.0  # the same for a region's own factor, for each week ahead
SEEN_BY_VISITS = 0.6  # a judgement: the variance of a week that visits have shown, over that of the week after it
COMMON_SHARE, CORRELATION_WEEKS = 0.3, 5.0  # judgements: the prior of the errors' correlation between regions
