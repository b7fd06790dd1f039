"""Files with the layouts that agencies publish, and the dates that each must be given."""

import pytest

from tests.data.tables import dates, load


@pytest.mark.parametrize(
    ("name", "options", "first", "last", "step"),
    [
        ("weekly_semana", {}, "day 7", "day 112", "1 week"),
        ("row_id_and_mmwr", {}, "2024-01-06", "2024-04-20", "1 week"),
        ("fluview_2026", {"columns": {"cases": "ILITOTAL"}, "weeks": "mmwr"}, "2026-01-10", "2026-04-11", "1 week"),
        ("mmwr_week53", {}, "2025-11-15", "2026-02-14", "1 week"),
        ("ecdc_year_week", {}, "2021-01-10", "2021-05-23", "1 week"),
        ("monthly_first", {}, "2022-01-31", "2023-12-31", "1 month"),
        ("blank_trailing_zeros", {"gaps": "zeros"}, "2024-01-01", "2024-01-30", "1 day"),
        ("sparse_absent_zeros", {"gaps": "zeros"}, "2024-01-01", "2024-02-04", "1 day"),
        ("ukhsa", {}, "2024-01-01", "2024-02-10", "1 day"),
        ("linelist", {"line_list": True}, "2024-01-01", "2024-01-20", "1 day"),
        ("strata_need_summing", {"sum": True}, "2024-01-01", "2024-01-14", "1 day"),
        ("hub_time_series_as_of", {}, "2024-10-05", "2025-02-15", "1 week"),
        *((f"dates_{n}", {}, "2024-01-01", "2024-02-14", "1 day") for n in ("de_at", "fr_weekday", "ja_era")),
    ],
)
def test_dates(shared, name, options, first, last, step):
    observations = load(shared / "files" / f"{name}.csv", **options)
    assert (dates(observations)[0], dates(observations)[-1], observations.step) == (first, last, step)
