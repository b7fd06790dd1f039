"""The daily cases against which the European COVID-19 Forecast Hub scored its forecasts."""

from functools import partial

from rtjax.datasets.sources import File, Source, github, renamed

_NAME = "truth_JHU-Incident Cases.csv"
_URL = github("european-modelling-hubs/covid19-forecast-hub-europe_archive", "756f042f3486", f"data-truth/JHU/{_NAME}")

SOURCES = (
    Source(
        name="euro-hub",
        description="Daily COVID-19 cases in European countries, final version: date, location, cases.",
        credit="JHU CSSE COVID-19 Data; European COVID-19 Forecast Hub",
        licence="CC BY 4.0",
        files=(File(f"euro_hub/{_NAME}", _URL),),
        convert=partial(renamed, date="date", location="location", cases="value"),
    ),
)
