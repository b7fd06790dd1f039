"""Artefacts are taken out, and honest data are left alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtjax
from rtjax.data.observations import Calendar, Counts
from rtjax.data.series.cleaning import clean, future_rows

CALENDAR = Calendar()
MONDAY = CALENDAR.day("2024-01-01")
WEEKDAYS = np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.7, 0.6])


def daily(values):
    return Counts(MONDAY + np.arange(len(values)), np.ones(len(values), int), np.asarray(values, float))


def honest(level=300, days=70, seed=0, size=60):
    mean = level * np.exp(0.6 * np.sin(np.arange(days) / 14)) * np.resize(WEEKDAYS, days)
    return np.random.default_rng(seed).negative_binomial(size, size / (size + mean))


def held_back(values, days):
    values = values.copy()
    for day in days:
        if day + 1 < len(values):
            values[day + 1] += values[day]
        values[day] = 0
    return values


def cleaned(values):
    counts, notices = clean(daily(values), CALENDAR, "cases")
    return counts, {notice.code: notice.message for notice in notices}


@pytest.mark.parametrize("level", [8, 300])
@pytest.mark.parametrize(
    ("closed", "spans"), [((5, 6), [3, 1, 1, 1, 1]), ((1, 3, 5, 6), [3, 2, 2]), (range(1, 7), [7])]
)
def test_closed_weekdays_join_the_next_report_and_go_on_in_the_forecast(level, closed, spans):
    truth = honest(level)
    counts, notices = cleaned(held_back(truth, [day for day in range(70) if day % 7 in closed]))
    assert list(notices) == ["closed-days"]
    assert counts.value.tolist() == [
        truth[d - MONDAY - n + 1 : d - MONDAY + 1].sum() for d, n, _ in zip(*counts, strict=True)
    ]
    assert counts.value.min() > 0
    day, span = future_rows(counts, CALENDAR, 14)
    assert (day[0], span.tolist()) == (MONDAY + 70, 2 * spans)


def test_a_holiday_joins_its_catch_up():
    truth = honest()
    counts, notices = cleaned(held_back(truth, [30, 31, 32]))
    assert "2024-01-31 to 2024-02-02" in notices["catch-up"]
    assert (len(counts.day), counts.span[30], counts.value[30]) == (67, 4, truth[30:34].sum())
    assert set(future_rows(counts, CALENDAR, 14)[1]) == {1}


@pytest.mark.parametrize(
    ("days", "factor", "code"),
    [
        ([30], 0, "no-report"),
        ([0, 1, 2], 0, "no-report"),
        ([68, 69], 0, "not-yet-reported"),
        ([30], -3, "negative-count"),
        ([69], -0.1, "negative-count"),
        ([0], 20, "backlog"),
        ([30], 4, "backlog"),
        ([30, 31], 6, "backlog"),
        ([69], 5, "backlog"),
    ],
)
def test_a_bad_day_is_left_out_and_named(days, factor, code):
    values = honest().astype(float)
    values[days] *= factor
    counts, notices = cleaned(values)
    assert list(notices) == [code]
    assert CALENDAR.labels(MONDAY + np.array(days)) in notices[code]
    assert counts.value.tolist() == np.delete(values, days).tolist()


def test_a_correction_cancels_the_mistake_before_it():
    truth = honest()
    counts, notices = cleaned(truth + 5000 * ((np.arange(70) == 30).astype(int) - (np.arange(70) == 31)))
    assert list(notices) == ["negative-count"]
    assert (counts.span[30], counts.value[30]) == (2, truth[30:32].sum())


def test_a_backlog_in_a_weekly_file_is_left_out_but_a_wave_is_not():
    wave = np.array([3, 10, 60, 400, 2000, 900, 150, 20, 2, 0, 0, 1], float)
    weekly = Counts(MONDAY + 7 * np.arange(12), np.full(12, 7), wave)
    assert not clean(weekly, CALENDAR, "cases")[1]
    assert future_rows(weekly, CALENDAR, 20)[0].tolist() == (weekly.day[-1] + np.array([7, 14])).tolist()
    dumped = weekly._replace(value=np.where(np.arange(12) == 5, 4000.0, 500.0))
    assert clean(dumped, CALENDAR, "cases")[0].value.tolist() == [500] * 11


def test_a_step_that_is_not_a_week_goes_on():
    for step in (2, 3, 14):
        counts = Counts(step * np.arange(12), np.full(12, step), np.full(12, 50.0))
        assert future_rows(counts, CALENDAR, 28)[1].tolist() == [step] * (28 // step)


@pytest.mark.parametrize(
    "mean",
    [
        np.full(70, 0.3),
        np.full(70, 3.0),
        10 * np.resize(WEEKDAYS, 70),
        1000 * np.resize([3, 1, 1, 1, 0.6, 0.25, 0.15], 70),
        0.2 * 2 ** (np.arange(30) / 2),
        2000 * 0.8 ** np.arange(70),
        500 * np.exp(-(((np.arange(70) - 35) / 6) ** 2)),
    ],
    ids=["rare", "low", "weekdays", "strong weekdays", "doubling in two days", "dying out", "sharp wave"],
)
def test_honest_series_are_left_alone_wherever_they_end(mean):
    rng = np.random.default_rng(1)
    series = [rng.negative_binomial(20, 20 / (20 + mean))[: rng.integers(14, len(mean) + 1)] for _ in range(100)]
    assert sum(bool(cleaned(values)[1]) for values in series) <= 3


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([1, 1, 1, 1, 3, 7]), st.booleans(), st.sampled_from([0, 0, 1, 40, 50, 900, -30])),
        min_size=1,
        max_size=50,
    )
)
def test_each_cleaned_row_is_a_sum_of_whole_rows_and_not_negative(rows):
    span, gap, value = np.array(rows).T
    counts = Counts(np.cumsum(span + gap * (np.arange(len(span)) % 5 == 0)), span, value.astype(float))
    result, notices = clean(counts, CALENDAR, "cases")
    assert np.all(result.value >= 0)
    assert np.all(np.diff(result.day) >= result.span[1:])
    for day, covered, total in zip(*result, strict=True):
        inside = (counts.day > day - covered) & (counts.day <= day)
        assert (counts.span[inside].sum(), counts.value[inside].sum()) == (covered, total)
    assert bool(notices) == (len(result.day) < len(counts.day))


@pytest.mark.slow
def test_benchmarks_and_classic_outbreaks_are_left_alone_wherever_they_end(shared):
    series = [own["cases"] for _, own in pd.read_csv(shared / "benchmarks/cases.csv").groupby("series")]
    series += [pd.read_csv(path).iloc[:, 1] for path in (shared / "data/epiestim").glob("*_incidence.csv")]
    assert len(series) == 46
    assert not any(cleaned(values[:end])[1] for values in series for end in range(len(values), 13, -5))


@pytest.mark.parametrize(
    ("state", "code", "date"),
    [
        ("Texas", "backlog", "2020-09-21"),
        ("Michigan", "backlog", "2020-06-05"),
        ("Massachusetts", "negative-count", "2020-09-02"),
        ("Connecticut", "closed-days", "2020-07-11"),
        ("Mississippi", "catch-up", "2020-06-19 to 2020-06-21"),
    ],
)
def test_real_artefacts_are_found(shared, state, code, date):
    rows = pd.read_csv(shared / "data/nyt/us-states.csv").query("state == @state")
    days = np.array([CALENDAR.day(text) for text in rows["date"]])
    _, notices = clean(Counts(days[1:], np.diff(days), np.diff(rows["cases"]).astype(float)), CALENDAR, "cases")
    assert date in {notice.code: notice.message for notice in notices}[code]


@pytest.mark.heavy
@pytest.mark.parametrize(("closed_monday", "most"), [(True, 1.0), (False, 1.25)])
def test_artefacts_do_not_bend_rt(closed_monday, most):
    """One Monday's cases come a day late. If that day reports the weekend's all the same, no zero shows it."""

    def rt(values, **settings):
        data = pd.DataFrame({"date": CALENDAR.dates(MONDAY + np.arange(70)), "cases": values})
        fit = rtjax.fit(data, generation_time="gamma:4.7,2.9", delay="gamma:7,3.5", horizon=0, settings=settings)
        return fit.estimates().query("variable == 'rt'")

    truth = honest()
    weekends = [day for day in range(70) if day % 7 >= 5]
    messy = held_back(truth, [*weekends, 14] if closed_monday else [14, *weekends])
    messy[59] += 5000
    reference = rt(truth)
    assert np.all(np.abs(rt(messy)["median"] - reference["median"]) < most * (reference["sd"] + 0.01))
    assert np.max(np.abs(rt(messy, clean=False)["median"] - reference["median"]) / reference["sd"]) > 2
