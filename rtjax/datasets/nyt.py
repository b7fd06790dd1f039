"""COVID-19 in the states and territories of the USA, from The New York Times."""

from functools import partial

from rtjax.datasets.sources import File, Source, github, renamed

SOURCES = (
    Source(
        name="nyt",
        description="COVID-19 by US state to 2020-09-30: date, state, cases, deaths. Running totals: use --cumulative.",
        credit="The New York Times",
        licence="Non-commercial use only, with credit",
        files=(File("nyt/us-states.csv", github("tharrisoniii/covid-19-data", "1eb25a3104a8", "us-states.csv")),),
        convert=partial(renamed, date="date", state="state", cases="cases", deaths="deaths"),
    ),
)
