"""Days, weeks and months: what settles the step, and where each period ends."""

import numpy as np
import pandas as pd
import pytest

from rtjax.batches.series import split
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError
from tests.data.tables import COUNTS, csv, dates, load, told, values

NUMBERS = range(1, 25)
MONTHS = pd.period_range("2023-01", periods=24, freq="M")


def every_week(first, count):
    return pd.date_range(first, periods=count, freq="7D").strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    ("step", "headers"),
    [
        ("1 day", "day,Día,jour,Tag,giorno,день,日,Day no.,day_of_outbreak"),
        ("1 week", "semana,wk,Woche,KW,semaine,settimana,tydzień,неделя,週,주차,WeekNum,Epi Week,SE,Week no."),
        ("1 month", "month,Mês,mois,Monat,mese,месяц,月"),
    ],
)
def test_a_header_settles_the_step(step, headers):
    for header in headers.split(","):
        observations = load(csv(f"{header},cases", NUMBERS, COUNTS))
        assert (observations.step, values(observations)) == (step, COUNTS), header
        assert "step-assumed" not in told(observations)


@pytest.mark.parametrize("header", ["period,cases", "x,cases", '"",cases', ""])
def test_numbers_alone_do_not_settle_it(header):
    text = csv(header, NUMBERS, COUNTS)
    with pytest.raises(InputError, match="days, weeks or months.*step="):
        load(text)
    assert [load(text, step=step).step for step in ("day", "week", "month")] == ["1 day", "1 week", "1 month"]


def test_t_is_taken_for_days_with_a_warning_unless_months_stand_beside_it():
    assert told(load(csv("t,cases", NUMBERS, COUNTS)))["step-assumed"].level == "warning"
    with pytest.raises(InputError, match="step="):
        load(csv("t,month,cases", NUMBERS, MONTHS.month, COUNTS))
    with pytest.raises(InputError, match="counts years"):
        load(csv("año,cases", range(2000, 2024), COUNTS))


def test_dates_that_contradict_the_step_or_begin_their_weeks():
    with pytest.raises(InputError, match="less than a week apart"):
        load(csv("date,cases", pd.date_range("2024-01-01", periods=24).date, COUNTS), step="week")
    for first, warned in (("2024-01-01", True), ("2024-01-06", False)):
        assert ("dated-by-first" in told(load(csv("semana,cases", every_week(first, 24), COUNTS)))) == warned


def test_cells_may_say_that_they_are_weeks():
    assert load(csv("period,cases", [f"Week {n}" for n in NUMBERS], COUNTS)).step == "1 week"


@pytest.mark.parametrize(
    "form",
    [
        "{y}{w:02}",
        "{y}-{w:02}",
        "{y}/{w}",
        "{y}_{w:02}",
        "{y}.{w:02}",
        "{y}-W{w:02}",
        "{y}w{w}",
        "{y} week {w}",
        "{y}-EW{w:02}",
        "W{w} {y}",
        "SE {w}/{y}",
        "{w:02}/{y}",
        "{y}-S{w:02}",
        "{y}年第{w}周",
        "Week {w} of {y}",
    ],
)
def test_spellings_of_weeks(form):
    written = [form.format(y=2024, w=week) for week in NUMBERS]
    assert dates(load(csv("epiweek,cases", written, COUNTS))) == every_week("2024-01-06", 24)
    assert dates(load(csv("year_week,cases", written, COUNTS) + "Total,1440\n")) == every_week("2024-01-07", 24)


@pytest.mark.parametrize(
    ("header", "first", "warned"),
    [
        ("year,week", "2026-01-04", True),
        ("año,semana", "2026-01-04", True),
        ("Jahr,KW", "2026-01-04", False),
        ("iso_year,iso_week", "2026-01-04", False),
        ("MMWR Year,MMWR Week", "2026-01-10", False),
        ("mmwrYear,week", "2026-01-10", False),
        ("ano,semana epidemiológica", "2026-01-10", False),
    ],
)
def test_the_header_settles_the_kind_of_week(header, first, warned):
    text = csv(f"id,{header},cases", NUMBERS, [2026] * 24, NUMBERS, COUNTS)
    observations = load(text)
    assert (dates(observations), "weeks-assumed" in told(observations)) == (every_week(first, 24), warned)
    assert dates(load(text, weeks="mmwr", dated_by="first"))[0] == "2026-01-10"


def test_a_week_53_settles_it_for_every_series_of_the_file():
    year, week = [2025] * 4 + [2026] * 4, [50, 51, 52, 53, 1, 2, 3, 4]
    text = csv("year,week,cases", year, week, COUNTS)
    assert dates(load(text)) == every_week("2025-12-13", 8)
    with pytest.raises(InputError, match="line 5.*not an ISO week.*weeks="):
        load(text, weeks="iso")
    assert dates(load(csv("year,week,cases", [2015] * 4, week, COUNTS)))[-1] == "2016-01-03"
    frame = pd.DataFrame({"year": year + year[4:], "week": week + week[4:], "place": list("a" * 8 + "b" * 4), "n": 5})
    assert dates(load(split(frame, "place", ReadOptions())["b"]))[0] == "2026-01-10"


@pytest.mark.parametrize(
    "form", ["%Y-%m", "%Y-%m-01", "01.%m.%Y", "%Y%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y年%m月"]
)
def test_spellings_of_months(form):
    observations = load(csv("date,cases", [month.strftime(form) for month in MONTHS], COUNTS))
    assert dates(observations) == MONTHS.end_time.strftime("%Y-%m-%d").tolist()
    assert observations.counts("cases").span.tolist() == MONTHS.days_in_month.tolist()


def test_months_in_two_columns_and_in_a_period_index():
    expected = load(csv("month,cases", MONTHS, COUNTS)).digest()
    assert load(csv("year,month,cases", MONTHS.year, MONTHS.month, COUNTS)).digest() == expected
    french = [
        "janvier",
        "février",
        "mars",
        "avril",
        "mai",
        "juin",
        "juillet",
        "août",
        "septembre",
        "octobre",
        "novembre",
        "décembre",
    ]
    assert load(csv("année,mois,cas", MONTHS.year, french * 2, COUNTS)).digest() == expected
    assert load(pd.Series(COUNTS, MONTHS)).digest() == expected
    weekly = pd.Series(COUNTS, pd.period_range("2024-01-01", periods=24, freq="W-SAT"))
    assert dates(load(weekly)) == dates(load(weekly.to_csv())) == every_week("2024-01-06", 24)


def test_a_running_total_on_the_first_is_not_of_the_month_to_come():
    text = csv("date,cases", MONTHS.start_time.date, np.cumsum(COUNTS))
    assert dates(load(text, cumulative=True))[1] == "2023-02-01"


def test_a_few_periods_could_be_weeks_or_months():
    text = csv("date,cases", MONTHS[:9], COUNTS)
    with pytest.raises(InputError, match="weeks or months"):
        load(text)
    assert [dates(load(text, step=step))[0] for step in ("week", "month")] == ["2023-01-08", "2023-01-31"]


def test_year_and_week_are_no_series_of_a_wide_file():
    frame = pd.DataFrame({"year": 2026, "epiweek": NUMBERS, "North": COUNTS, "SE": COUNTS})
    pieces = split(frame, None, ReadOptions(), wide=True)
    assert list(pieces) == ["North", "SE"]
    assert dates(load(pieces["North"])) == every_week("2026-01-10", 24)


@pytest.mark.parametrize(
    "first",
    [
        "1. Jänner 2024",
        "Montag, 1. Januar 2024",
        "lundi 1er janvier 2024",
        "segunda-feira, 1 de janeiro de 2024",
        "1 stycznia 2024",
        "1 января 2024 г.",
        "Mo, 1.1.2024",
        "令和6年1月1日",
        "2024年1月1日(月)",
        "R6.1.1",
        "2024-W01-1",
    ],
)
def test_dates_in_other_languages(first):
    assert dates(load(f"date;cases\n{first};3\n" + "".join(f"2024-01-0{d};{d % 3}\n" for d in range(2, 9))))[0] == (
        "2024-01-01"
    )


def test_zeros_fill_the_whole_calendar_in_the_files_own_step():
    blanks = csv("day,cases", NUMBERS, ["", 4, 2, "", 1, *[""] * 19])
    assert values(load(blanks, gaps="zeros")) == [0, 4, 2, 0, 1, *[0] * 19]
    sparse = load(csv("day,cases", [1, 4, 7, 9, 12, 15, 19], [2] * 7), gaps="zeros")
    assert (len(values(sparse)), sparse.step) == (19, "1 day")
    weekly = load(csv("day,cases", [7, 14, 35, 42], [2] * 4), gaps="zeros")
    assert (values(weekly), weekly.step) == ([2, 2, 0, 0, 2, 2], "1 week")
    assert values(load(csv("month,cases", MONTHS[[0, 1, 3, 4]], [2] * 4), gaps="zeros")) == [2, 2, 0, 2, 2]
