"""The constants of the forecaster ``trend``. docs/forecasters.md has the forms. All times are in generations.

Unless a comment says otherwise, they were chosen by the log-scale WIS at the origins that models/forecasts/cases.py
marks for that: half of those of the field series, and the earlier ones of three forecast hubs.
"""

# How long a trend lasts: the median time in which log Rt closes all but 1/e of the way to its target. It is short in
# an epidemic of waves, since the fit's last days, of which the data say little, have already carried the trend on.
IN_WAVES = 0.4
OUTBREAK_RISE, OUTBREAK_FALL = 0.55, 3.0
YOUNG_RISE = 2.7  # longer than those origins call for, with the US states of March 2020 in view
PERSISTENCE_SD = 0.8  # of its logarithm, between trajectories
GIVEN_PERSISTENCE_SD = 1.2  # the same about the setting forecast_persistence
FURTHER_GROWTH = 8.0  # growth of the log of daily infections, by which any outbreak has met measures or immunity

# What kind of series it is. Each is the value at which it half is, and the width of the step; all but one judgements.
ENDEMIC = 16.0, 0.3  # its length, with the width on the log scale: chosen
YOUNG, RECENT = (0.45, 0.1), 3.0  # the share of all infections that are recent, and what is recent
STEADY = 0.8, 0.04  # the correlation of log Rt over STEADY_LAG
FALLING_WIDTH = 0.05  # of log Rt

# What is learned from Rt's own past, and the priors for a short series, each with its weight. All are judgements.
MEMORY = 40.0  # over which the past fades
STEADY_LAG, CORRELATION = 6.0, (0.3, 1.5)
HIGHEST_CORRELATION = 0.97
CHANGE_LAG, CHANGE = 2.0, (0.15, 4.0)  # the root mean square of log Rt's change over that lag

# The target of log Rt: waves turn. The pull from a trough is held below its best value, which one flu season set.
USED_UP_DAYS = 70.0  # over which counts fade from the recent mean, which stands for immunity
PULL_OF_USED_UP, PULL_OF_HEIGHT, PULL_OF_TROUGH = 0.095, 0.165, 0.3
HALF_PULL_LENGTH, HALF_PULL_COUNT = 6.0, 0.2  # of the series; and a day, for the pull from a trough
PULL_LASTS = 35.0

# How far Rt strays from that course: the sd of a smooth process in log Rt, at the usual values of two measures.
STRAYING, STRAYING_SD, STRAYING_TIME = 0.36, 0.45, 0.7  # the last is long enough for the band to open gradually
USUAL_SD, STRAYING_POWERS = 0.1, (0.35, 0.35)  # of the last day's posterior sd of log Rt, and of its past change
MOST_STRAYING = 0.46
STILL = 0.12  # a judgement: where the past change is below this, the most falls with its square
STRAYING_OF_YOUNG = 0.6  # a judgement: the factor for a young outbreak, whose uncertain persistence widens the band
STRAYING_OF_WEEKS = 0.45  # the factor if rows are a week or longer

# Reporting wanders: the sd of its logarithm after one day, for each unit of the weekly totals' roughness.
WANDER, WANDER_SD = 0.27, 0.85
WANDER_DAYS = 28  # a judgement: it then stays, so that distant counts still follow the infections
ROUGHNESS, ROUGHNESS_WEEKS = (0.1, 0.5), 8.0  # its prior with a weight in weeks, and its memory: judgements

# In a young outbreak cases also rise because more are sought. These are for one day; the last two by unit of log Rt.
FINDING_SD, FINDING_SD_OF_RISE, FINDING_FALL_OF_RISE = 0.054, 0.18, 0.13
