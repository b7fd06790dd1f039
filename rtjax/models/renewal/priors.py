"""The constants of the model's priors, each with the data on which it was chosen. docs/models/renewal.md has the forms.

A *log-normal* pair is the median, and the sd of the logarithm. A *normal* pair is the mean and the sd. The *known
truths* and the *field series* are those on which that page scores the model. A *judgement* was chosen on no data.
"""

# Rt over the data: chosen on the known truths and the field series. The medians are for 100 days of a disease with a
# generation time of 4.7 days, and ``Medians.of`` scales them to others.
USUAL_DAYS, USUAL_GENERATION = 100.0, 4.7
AMPLITUDE, AMPLITUDE_SD = 0.1, 0.65  # log-normal
LEVEL_SD, LEVEL_SD_SD = 0.1, 0.9  # log-normal
LENGTH, LENGTH_SD = 15.0, 0.55  # log-normal, without a delay
LENGTH_PER_BLUR, MOST_BLUR = 10.0, 3.5  # what each day of the delay's sd adds to that median, and up to which sd
CHANGES, CHANGE_CHANCE, CHANGE_SD = 3, 0.48, 0.45
CHANGE_DAYS = 30.0  # in a shorter series, the chance of each change is smaller in proportion
CHANGE_WIDTHS = 0.5, 3.5  # within these, a sharp change is as sharp as the delay lets the data show

# Rt's bounds and known steps: judgements. The highest Rt is about that of measles.
LOWEST_RT, HIGHEST_RT = 1 / 16, 16.0
INTERVENTION_SD = 0.4

# Infections, and how a series starts: chosen on the field series.
BACKGROUND = 0.01  # introductions a day, from which an outbreak can begin within the data
LOG_INTRODUCED = -0.5, 1.5  # normal, on the first day
LOG_FIRST_PRESSURE = 2.0, 5.0  # normal
SEED_GROWTH_SD = 0.02  # of the daily growth before the data, about that which the first Rt implies
FOUND_LOG_ODDS = 10.0, 4.0  # normal: below a half in 0.6% of series, whose surveillance is only starting
SUPERSPREADING_LOG_ODDS = -5.1, 2.2  # normal: mostly next to none, and above 0.3 in one series of 40
CLUSTERING = 5.0  # the variance of a day's infections that superspreaders add, for each infection and unit of that
ASSUMED_REPORTING = 0.35  # Poisson infections of which this share is reported; all of them, if without a delay

# Reports: the first two chosen on the field series, and the rest judgements.
OVERDISPERSION = 0.15, 1.0  # log-normal
STRAY = 0.002  # the chance that a row is a backlog, or far off for another reason
WEEKDAY_SD, HOLIDAY_SD = 0.3, 0.7
LOG_RATIO = -3.0, 6.0  # normal, of a further signal to the first
LASTING_ODDS = 1.0, 9.0  # that an excess is a lasting rise and not a backlog: in one last row, and in several
SURGE_SD = 0.6  # of the log of its size: its first rows tell that only roughly, and it may be climbing still

# A passing fall. The chances were chosen on Italian and simulated lockdowns, which larger ones find later; the dip
# is a judgement; and the lag has the form of Germany's admissions of 2021, whose odds are 3 on the last day.
DIP_CHANCE, LAG_CHANCE = 0.06, 0.02
DIP_DEPTH, DIP_SD = 0.45, 0.5  # a row in a dip lacks this share on average, and varies by this part of what is left
DIP_DAYS, DIP_ROWS = 7, 2  # a dip reaches over at most so many days, or so many longer rows
MOST_LAG_ODDS, LAG_DAYS, LAG_SD = 6.0, 20.0, 0.3
FALL_LASTS = 0.55  # the chance that reporting stays as low: chosen with the constants of the forecaster trend

# Wastewater: judgements, made with the data of docs/wastewater.md in view.
SAMPLE_NOISE = 0.35, 0.6  # log-normal, of the sd of a log concentration
SITE_NOISE_SD = 0.5  # of the logarithm of that, between sites
SITE_SCALE_SD = 25.0  # of a site's log scale: wide enough for any unit, from a ratio of 1e-6 to 1e15 copies a day
LABORATORY_SHARE = 0.5  # of the variance of one reading. Replicates average out this part only.
SPIKE = 0.03  # the chance that a sample is a spike or a dip

# The forecast of an Rt that has no reason to return to 1: a judgement.
LASTING_PERSISTENCE = 200.0

# A variant: judgements, made with Delta's rise in Germany in view.
ADVANTAGE_SD = 0.5  # of the log of its Rt over the others', about 0
ADVANTAGE_SWING = 0.04, 1.0  # log-normal, of the sd by which that log strays from its level
ADVANTAGE_DAYS = 10.0  # in which a swing fades by the factor e
FIRST_ODDS_SD = 4.0, 0.1  # of its log odds on the first day; and what each day until it is first seen adds to that
MOST_DRIFT = 0.3  # the sd that chance adds to a day's log odds, where either kind is down to single infections
CLUSTERED_SAMPLES = 0.07, 1.0  # log-normal, of the sd of a row's log odds beyond binomial noise

# Beds: judgements, made with simulated wards and Belgium's hospitals in view.
STAY = 8.0, 0.7  # log-normal, of the mean stay in days, if none is given
STAY_VARIATION = 0.9, 0.35  # log-normal, of its sd over its mean
BED_RATIO_SDS = {0.15: 0.8, 1.5: 0.2}  # of the log of the beds in use over those that admissions explain, by chance
BED_DRIFTS = 0.002, 0.005, 0.01, 0.02, 0.04  # of its daily change, each as likely
BED_NOISES = 0.002, 0.01, 0.03, 0.1  # of one day's count, each as likely
BED_UNLISTED = 0.0, 0.15, 0.35  # patients who come at random and are in no count of admissions, for each one who is
BED_WEEKDAY_SD = 0.03

# A judgement: the posterior sd over the prior sd, above which the data have added less than the prior held.
UNINFORMED = 0.7
