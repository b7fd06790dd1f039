"""Rows whose days are not what they seem: sums after a gap, seasons, time zones and months."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata

import rtjax
from rtjax.data.files.time_zones import local_dates
from rtjax.data.observations import Needs
from rtjax.data.series.cleaning import future_rows
from rtjax.errors import InputError
from tests.data.tables import COUNTS, csv, dates, load, told, values

DAYS = pd.date_range("2024-01-01", periods=60)
WEEKS = [*range(40, 53), *range(1, 6)]
WEEK_ENDS = list(pd.date_range("2024-10-06", "2025-02-02", freq="7D").strftime("%Y-%m-%d"))


def daily(growth=0.02, seed=0):
    rng = np.random.default_rng(seed)
    return pd.Series(
        rng.poisson(2000 * np.exp(growth * np.arange(60) + 0.15 * rng.normal(size=60))), DAYS, name="cases"
    )


def spans(series):
    return load(series, cumulative=False).counts("cases").span.tolist()


@pytest.mark.parametrize("growth", [-0.05, 0.0, 0.1])
@pytest.mark.parametrize("blocks", [[(53, 60)], [(46, 53), (53, 60)], [(30, 37)], [(56, 60)], [(0, 7), (7, 14)]])
def test_a_row_that_holds_the_gap_before_it_is_a_sum(blocks, growth):
    summed = daily(growth)
    for first, stop in blocks:
        total = summed[DAYS[first:stop]].sum()
        summed = summed.drop(DAYS[first : stop - 1])
        summed[DAYS[stop - 1]] = total
    assert [span for span in spans(summed) if span > 1] == [stop - first for first, stop in blocks]
    assert set(spans(daily(growth)[summed.index])) == {1}


def test_a_last_row_that_may_be_a_sum_draws_a_warning():
    series = pd.Series([10, 16, 7, 12, 9, 14] * 10, DAYS, name="cases").drop(DAYS[58])
    assert "maybe-sums" not in told(load(series))
    series.iloc[-1] = 21
    assert "maybe-sums" in told(load(series)) and "maybe-sums" not in told(load(series, gaps="missing"))


def test_a_last_date_a_month_late_is_named():
    series = daily().rename({DAYS[-1]: DAYS[-1] + pd.Timedelta(days=30)})
    assert "row 60: 2024-03-30" in told(load(series, cumulative=False))["lone-last-date"].message
    assert "lone-last-date" not in told(load(series, cumulative=False, end="2024-03-30"))
    cells = pd.DataFrame([(d, d + pd.Timedelta(days=k), 9 - k) for d in DAYS for k in range(6)])
    cells = cells.set_axis(["date", "report_date", "cases"], axis=1).query("report_date <= '2024-02-29'")
    cells.loc[300, "report_date"] = pd.Timestamp("2024-03-20")
    with pytest.raises(InputError, match="row 301: 2024-03-20"):
        load(cells, Needs(optional=("report_date",)))


@pytest.mark.parametrize("step", [1, -1])
def test_weeks_that_start_again_under_one_year_are_of_the_next(step):
    for source in (
        csv("year,week,cases", [2024] * 18, WEEKS[::step], COUNTS[:18][::step]),
        csv("season,week,cases", [2024] * 18, WEEKS[::step], COUNTS[:18][::step]),
        csv("week,cases", [f"2024-W{week:02}" for week in WEEKS[::step]], COUNTS[:18][::step]),
    ):
        observations = load(source)
        assert (dates(observations), values(observations)) == (WEEK_ENDS, COUNTS[:18])
        assert told(observations)["season-years"].level == "warning"


@pytest.mark.parametrize("season", ["2024/25", "2024-2025", "24/25", "2024–25", "202425"])
@pytest.mark.parametrize("order", [range(18), np.argsort(WEEKS)])
def test_a_season_of_two_years(season, order):
    rows = np.array([WEEKS, COUNTS[:18]])[:, order]
    observations = load(csv("Season,Week,cases", [season] * 18, *rows))
    assert (dates(observations), values(observations)) == (WEEK_ENDS, COUNTS[:18])


def test_a_region_takes_its_season_from_the_whole_file():
    for year in ("2024", "2024/25"):
        source = csv("year,week,region,cases", [year] * 23, WEEKS + WEEKS[-5:], ["A"] * 18 + ["B"] * 5, COUNTS)
        assert dates(load(source, where={"region": "B"})) == WEEK_ENDS[-5:]


def test_months_of_a_season():
    source = csv("season,month,cases", ["2023/24"] * 6, ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"], COUNTS)
    assert dates(load(source))[2:5] == ["2023-12-31", "2024-01-31", "2024-02-29"]


def test_calendar_years_stay_as_they_are():
    weeks, counts = [*range(40, 53), *range(1, 53)], COUNTS * 3
    regions = load(csv("year,week,region,cases", [2024] * 65, weeks, ["A"] * 13 + ["B"] * 52, counts), sum=True)
    as_text = load(csv("year,week,cases", [2024] * 52, sorted(range(1, 53), key=str), counts))
    for observations in (regions, as_text):
        assert dates(observations)[-1] == "2024-12-29" and "season-years" not in told(observations)


def test_seasons_that_the_order_does_not_settle_are_not_guessed():
    assert "season-years" in told(load(csv("year,week,cases", [2024] * 18, sorted(WEEKS), COUNTS)))
    with pytest.raises(InputError, match="at which week the seasons"):
        load(csv("season,week,cases", ["2023/24"] * 30 + ["2024/25"] * 30, [*range(1, 31)] * 2, COUNTS * 3))
    assert dates(load(csv("season,week,cases", ["2024/25"] * 30, range(1, 31), COUNTS * 2)))[-1] == "day 210"


def test_dates_whose_year_was_not_moved_on_are_refused():
    written = pd.date_range("2024-12-15", periods=24).strftime("2024-%m-%d")
    with pytest.raises(InputError, match="line 19: 2024-01-01 follows 2024-12-31"):
        load(csv("date,cases", written, COUNTS))


@pytest.mark.parametrize("zone", ["Pacific/Auckland", "Pacific/Chatham", "Asia/Kolkata", "Europe/London", "US/Hawaii"])
@pytest.mark.parametrize("first", ["2024-01-01", "2024-03-25", "2024-06-01"])
def test_midnights_without_their_zone_keep_their_dates(zone, first):
    days = pd.date_range(first, periods=24)
    found, _ = local_dates(days.tz_localize(zone).tz_convert("UTC").tz_localize(None))
    assert list(found) == list(days)


def test_an_r_file_from_new_zealand(tmp_path):
    if not hasattr(rdata, "write_rds"):
        pytest.skip("rdata writes files only from version 1")
    seconds = [day.timestamp() for day in DAYS[:24].tz_localize("Pacific/Auckland")]
    frame = rdata.conversion.convert_python_to_r_data(pd.DataFrame({"date": seconds, "cases": COUNTS}))
    classes = {"class": np.array(["POSIXct", "POSIXt"]), "tzone": np.array([""])}
    column = frame.object.value[0]
    column.attributes = rdata.conversion.to_r.ConverterFromPythonToR().convert_to_r_attributes(classes)
    column.info.attributes = column.info.object = True
    rdata.unparser.unparse_file(tmp_path / "nz.rds", frame)
    observations = load(tmp_path / "nz.rds")
    assert dates(observations)[0] == "2024-01-01" and told(observations)["time-zone-assumed"].level == "warning"


def test_midnights_that_were_written_in_utc_draw_a_warning():
    for zone, warned in (("Pacific/Auckland", True), ("America/Chicago", False), ("UTC", False)):
        written = DAYS.tz_localize(zone).tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")
        assert ("time-zone-assumed" in told(load(csv("date,cases", written, COUNTS)))) == warned


def strict_workbook(more=""):
    main, links = (
        "http://purl.oclc.org/ooxml/spreadsheetml/main",
        "http://purl.oclc.org/ooxml/officeDocument/relationships",
    )
    header = "".join(f'<c t="inlineStr"><is><t>{name}</t></is></c>' for name in ("date", "cases"))
    rows = "".join(
        f'<row r="{i}"><c r="A{i}" t="d"><v>{day:%Y-%m-%d}</v></c><c r="B{i}"><v>{count}</v></c></row>'
        for i, (day, count) in enumerate(zip(DAYS, COUNTS, strict=False), 2)
    )
    parts = {
        "_rels/.rels": f'<Relationship Id="r" Type="{links}/officeDocument" Target="xl/workbook.xml"/>',
        "xl/_rels/workbook.xml.rels": f'<Relationship Id="s" Type="{links}/worksheet" Target="worksheets/sheet1.xml"/>',
    }
    package = "http://schemas.openxmlformats.org/package/2006/relationships"
    parts = {name: f'<Relationships xmlns="{package}">{link}</Relationships>' for name, link in parts.items()}
    sheets = '<sheets><sheet name="Cases" sheetId="1" r:id="s"/></sheets>'
    parts["xl/workbook.xml"] = f'<workbook xmlns="{main}" xmlns:r="{links}" conformance="strict">{sheets}</workbook>'
    cells = f'<sheetData><row r="1">{header}</row>{rows}{more}</sheetData>'
    parts["xl/worksheets/sheet1.xml"] = f'<worksheet xmlns="{main}">{cells}</worksheet>'
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def test_a_strict_open_xml_workbook():
    observations = load(strict_workbook())
    assert (dates(observations)[0], values(observations)) == ("2024-01-01", COUNTS)
    with pytest.raises(InputError, match="over the limit"):
        load(strict_workbook('<row r="30000"><c r="ZZ30000"><v>1</v></c></row>'))


@pytest.mark.parametrize(
    ("last", "step", "ahead"),
    [
        ("2023-12-31", "ME", ["2024-01-31", "2024-02-29", "2024-03-31"]),
        ("2023-10-01", "QS", ["2024-03-31"]),
        ("2023-12-15", pd.DateOffset(months=1), ["2024-01-15", "2024-02-15", "2024-03-15"]),
        ("2023-12-31", "28D", ["2024-01-28", "2024-02-25", "2024-03-24"]),
    ],
)
def test_forecasts_keep_to_the_calendar(last, step, ahead):
    observations = load(csv("date,cases", pd.date_range(end=last, periods=9, freq=step).date, COUNTS))
    days, lengths = future_rows(observations.counts("cases"), observations.calendar, 100)
    assert [observations.calendar.label(day) for day in days] == ahead
    assert lengths.sum() == days[-1] - observations.last_day


def test_a_generation_time_in_weeks_draws_a_warning():
    weekly = csv("date,cases", WEEK_ENDS, COUNTS).encode()

    def notices(time):
        return told(rtjax.fit(io.BytesIO(weekly), "cori", generation_time=time, horizon=0))

    assert "gamma:4.69,2.87" in notices("gamma:0.67,0.41")["short-generation-time"].message
    assert "short-generation-time" in notices("gamma:2.2,1.3")
    assert "short-generation-time" not in notices("gamma:2.6,1.3")


def test_the_damaged_counts(shared):
    folder, time = shared / "files/silent", "gamma:4.7,2.9"
    assert load(folder / "first_weekly_row.csv").digest() == load(folder / "first_weekly_row.csv", gaps="sums").digest()
    assert dates(load(folder / "season_year.csv"))[-1] == "2025-02-02"
    months = rtjax.fit(shared / "data/outbreaks/pertussis_australia.csv", "cori", generation_time=time, horizon=92)
    rows = months.estimates().query("variable == 'cases' and date > '2026-04-30'")
    assert list(rows["date"].dt.strftime("%m-%d")) == ["05-31", "06-30", "07-31"]
