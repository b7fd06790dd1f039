"""However a file is saved, it gives the same observations as a clean one, or a message that names the cause."""

import contextlib
import csv
import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtjax.data.files import limits
from rtjax.data.files.sources import read_table
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.errors import InputError

DATES = pd.date_range("2024-02-20", periods=14)
COUNTS = [870, 912, 1040, 990, 1203, 1100, 1350, 1290, 1500, 1420, 1610, 1580, 1490, 1700]
ROWS = [f"{date.date()},{count}" for date, count in zip(DATES, COUNTS, strict=True)]
CLEAN = "date,cases\n" + "\n".join(ROWS) + "\n"

DATE_FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y"]
DATE_FORMS += ["%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 12:00:00 AM", "%A, %d %B %Y", "%d%b%Y"]
NUMBER_FORMS = [
    str,
    "{:,}".format,
    "{:,.2f}".format,
    "{:.1f}".format,
    "{:.3f}".format,
    "{:.8e}".format,
    lambda n: f"{n},0",
    lambda n: f"{n:,}".replace(",", "."),
    lambda n: f"{n:,}".replace(",", "\u202f"),
    lambda n: f"{n:,}".replace(",", "’"),
]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("spellings") / "cases.csv"

    def load(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, Needs(), ReadOptions(**options))

    return load


def assert_holds(observations, dates=DATES, values=COUNTS):
    counts = observations.counts("cases")
    assert list(observations.calendar.dates(counts.day)) == list(dates)
    assert counts.value.tolist() == list(values)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    start=st.dates(datetime.date(1975, 1, 1), datetime.date(2060, 1, 1)),
    level=st.sampled_from([5, 300, 900, 40_000, 3_000_000]),
    factors=st.lists(st.floats(0.5, 2), min_size=14, max_size=30),
    date_form=st.sampled_from(DATE_FORMS),
    number_form=st.sampled_from(NUMBER_FORMS),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from([("date", "cases"), ("DATE ", "Cases"), ("Datum", "Fälle"), ("when", "newCases")]),
    title=st.sampled_from([[], [["Weekly report, all ages"], []], [["Exported", "2024-01-01"], ["Rows", "14"]]]),
    swap=st.booleans(),
    shuffle=st.randoms(use_true_random=False),
)
def test_any_spelling_gives_the_values_that_were_written(
    load, start, level, factors, date_form, number_form, separator, encoding, newline, header, title, swap, shuffle
):
    dates, values = pd.date_range(start, periods=len(factors)), [round(level * factor) for factor in factors]
    rows = [[date.strftime(date_form), number_form(value)] for date, value in zip(dates, values, strict=True)]
    shuffle.shuffle(rows)
    rows.insert(shuffle.randrange(len(rows)), ["", ""])
    text = io.StringIO()
    table = [row[::-1] if swap else row for row in (header, *rows)]
    csv.writer(text, delimiter=separator, lineterminator=newline).writerows(title + table)
    assert_holds(load(text.getvalue().encode(encoding), cumulative=False), dates, values)


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text('019-/.,;"e \n\tx#é\0', max_size=5))))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(load, edits):
    text = CLEAN
    for at, length, replacement in edits:
        text = text[:at] + replacement + text[at + length :]
    with contextlib.suppress(InputError):
        observations = load(text)
        assert np.all(np.diff(observations.counts("cases").day) > 0)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.binary(max_size=200), st.sampled_from([b"", b"PK\x03\x04", b"PAR1", b"\x1f\x8b", b"\xff\xfe", b"date,cases\n"])
)
def test_arbitrary_bytes_are_refused(load, noise, prefix):
    with pytest.raises(InputError):
        load(prefix + noise)


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n" + CLEAN.replace(",", ";"),
        f"```csv\n{CLEAN}```\n",
        "|date|cases|\n|---|---|\n" + "".join(f"|{row.replace(',', '|')}|\n" for row in ROWS),
        CLEAN.replace(",", "   "),
        CLEAN.replace("cases\n", "cases\n(day),(people)\n"),
        CLEAN.replace("cases\n", f"cases\nTotal,{sum(COUNTS)}\n"),
        "Period,Counts\n" + CLEAN,
        CLEAN + f"Total,{sum(COUNTS)}\nSource: the health office\n",
        CLEAN.replace(ROWS[7], f"date,cases\n# second week\n{ROWS[7]}"),
        "date,cases\n" + "".join(f"{i + 1},{row}\n" for i, row in enumerate(ROWS)),
        ",date,cases\n" + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS)),
        "\n".join(ROWS),
        "date,cases\n" + "".join(f"{45342 + i},{count}\n" for i, count in enumerate(COUNTS)),
        "date,cases\n" + "".join(f"{d.timestamp() * 1000:.0f},{n}\n" for d, n in zip(DATES, COUNTS, strict=True)),
        CLEAN.replace("870", "８７０"),
        gzip.compress(CLEAN.encode(), mtime=0),  # or the time would be in the name of the test
    ],
)
def test_what_surrounds_the_table_is_set_aside(load, text):
    assert_holds(load(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("date,cases\n", "no rows"),
        (CLEAN.replace("870", "about 870"), "line 2: 'about 870'"),
        (CLEAN.replace("1203", "inf"), "line 6: 'inf'"),
        (CLEAN.replace("1203", "1e12"), "line 6: cases is over the limit"),
        (CLEAN.replace("1203", "1,203"), "line 6 has 3 cells"),
        (CLEAN.replace("1203", '"1203'), "line 6: a quotation mark"),
        (CLEAN.replace("2024-02-20", "2024-02-30"), "line 2: '2024-02-30'"),
        (CLEAN.replace("2024-02-24", ""), "line 6: column 'date' is empty"),
        (CLEAN.replace("2024-03-04", "soon"), "line 15: 'soon'"),
        (CLEAN.replace("2024-02-24", "2204-02-24"), "line 6.*between 1700 and 2200"),
        (CLEAN.replace("2024-02-24", "2023-02-24"), "line 6: 2023-02-24 is 361 days from.*--start"),
        ("date,cases\n" + "".join(f"2024{w:02},{w % 3}\n" for w in range(1, 9)), "weeks or months"),
        ('[{"date": "2024-01-01", "cases": 1]', "line 1 is not valid JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
    ],
)
def test_a_fault_is_named_with_its_line(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_day_and_month_are_never_guessed(load):
    text = "date,cases\n" + "".join(f"{day:02}/03/2024,{day % 4}\n" for day in range(1, 11))
    with pytest.raises(InputError, match="01/03/2024 is ambiguous.*data.date_order=dmy"):
        load(text)
    assert_holds(load(text, date_order="dmy"), pd.date_range("2024-03-01", periods=10), np.arange(1, 11) % 4)
    assert load(text, date_order="mdy").counts("cases").span[1:].min() >= 29


def test_other_rows_settle_the_date_order_of_a_selection(load):
    rows = [f"{day:02}/03/2024,{place},{day % 4}\n" for place, last in (("a", 10), ("b", 20)) for day in range(1, last)]
    observations = load("date,place,cases\n" + "".join(rows), where={"place": "a"})
    assert observations.calendar.label(observations.last_day) == "2024-03-09"


def test_three_decimals_are_told_from_thousands_by_their_neighbours(load):
    averages = [14, 13.857, 14.143, 15, 14.571, 16.286, 15.429, 17]
    text = "day,cases\n" + "".join(f"{day},{value}\n" for day, value in enumerate(averages))
    observations = load(text)
    assert observations.counts("cases").value.tolist() == averages
    assert [notice.code for notice in observations.notices] == ["fractional-counts"]


def test_a_mark_that_nothing_settles_is_reported_and_can_be_set(load):
    text = "day;cases\n" + "".join(f"{day};1.{200 + day % 3}\n" for day in range(9))
    assumed = load(text)
    assert assumed.counts("cases").value[0] == 1200
    assert "data.decimal=point" in assumed.notices[0].message
    assert load(text, decimal="point").counts("cases").value[0] == 1.2


@pytest.mark.parametrize(("place", "encoding"), [("Zürich", "cp1252"), ("Московская область", "cp1251")])
def test_a_code_page_is_found_and_reported(load, place, encoding):
    content = ("date,cases,place\n" + "".join(f"{row},{place}\n" for row in ROWS)).encode(encoding)
    observations = load(content, where={"place": place})
    assert_holds(observations)
    assert encoding in observations.notices[0].message


def test_a_wrong_guess_of_code_page_leads_to_the_option(load):
    content = ("date,cases,place\n" + "".join(f"{row},Wrocław\n" for row in ROWS)).encode("cp1250")
    with pytest.raises(InputError, match="data.encoding"):
        load(content, where={"place": "Wrocław"})
    assert_holds(load(content, where={"place": "Wrocław"}, encoding="cp1250"))


def test_parquet_workbooks_and_frames_agree_with_csv(load, tmp_path):
    frame = pd.DataFrame({"date": DATES, "cases": COUNTS})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", startrow=3, startcol=1, index=False)
    zoned = frame.assign(date=DATES.tz_localize("Asia/Tokyo"), cases=frame["cases"].astype("Int32"))
    series = pd.Series(COUNTS, index=DATES)
    for source in (tmp_path / "a.parquet", tmp_path / "a.xlsx", frame, frame.set_index("date"), zoned, series):
        assert read(source, Needs()).digest() == load(CLEAN).digest()


def test_a_sheet_must_be_chosen_only_among_tables(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me first"])
    for title, scale in (("North", 1), ("South", 2)):
        sheet = book.create_sheet(title)
        for row in [("date", "cases"), *zip(DATES, scale * np.array(COUNTS), strict=True)]:
            sheet.append(row)
        book.save(path)
        if title == "North":
            assert_holds(read(path, Needs()))
    with pytest.raises(InputError, match="North, South.*data.sheet"):
        read(path, Needs())
    for name in ("south", 3):
        assert_holds(read(path, Needs(), ReadOptions(sheet=name)), values=2 * np.array(COUNTS))
    book["South"]["B3"] = "=B2+1"
    book.save(path)
    with pytest.raises(InputError, match="row 3: a formula has no result"):
        read(path, Needs(), ReadOptions(sheet="South"))


def test_sizes_past_the_limits_are_refused_unread(tmp_path, load):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 200 MB"):
        read_table(tmp_path / "large.csv")
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(limits.MOST_WORKBOOK_BYTES + 1))
    with pytest.raises(InputError, match="unpacks to more than the limit of 50 MB"):
        read_table(tmp_path / "large.xlsx")
    with pytest.raises(InputError, match="2,000,000 rows"):
        load("1,2\n" * (limits.MOST_ROWS + 1))
    decades = pd.DataFrame({"date": pd.date_range("1990-01-01", periods=1100, freq="7D"), "cases": 1})
    with pytest.raises(InputError, match="7,305 days.*start and end"):
        read(decades, Needs())
    assert read(decades, Needs(), ReadOptions(start="2005-01-01")).counts("cases").span.max() == 7


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for source, message in (
        (tmp_path, "is a folder"),
        (tmp_path / "no.csv", "There is no file"),
        ([1, 2], "DataFrame"),
    ):
        with pytest.raises(InputError, match=message):
            read_table(source)
