"""A forecast hub's own files: its teams' folders, its reference dates and its table of versions."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.errors import InputError
from rtjax.results.forecasts import LEVELS

SATURDAYS = pd.date_range("2024-10-05", periods=16, freq="7D")
ORIGIN = SATURDAYS[11]
TRUTH = pd.DataFrame({"date": SATURDAYS, "location": "06", "value": np.random.default_rng(0).poisson(500, 16)})


def run(data=TRUTH, **options):
    settings = {"generation_time": "gamma:3,2", "horizon": 14, "weekly": True, "by": "location", "progress": False}
    return rtjax.backtest(data, "cori", **{"origins": [ORIGIN]} | settings | options)


def submission(reference, median, horizons=(0, 1, 2), target="wk inc flu hosp"):
    rows = pd.MultiIndex.from_product([horizons, LEVELS], names=["horizon", "output_type_id"]).to_frame(index=False)
    return rows.assign(
        reference_date=reference,
        target=target,
        target_end_date=reference + pd.to_timedelta(7 * rows["horizon"], "D"),
        location="06",
        output_type="quantile",
        value=median + 100 * (rows["output_type_id"] - 0.5),
    )


def medians(result, team):
    return result.scores.query("model == @team")["median"].tolist()


def test_a_hubs_folder_is_paired_by_the_data_that_both_had(tmp_path):
    for team, horizons in (("early", (0, 1, 2)), ("late", (1, 2)), ("peaks", ())):
        (folder := tmp_path / "model-output" / team).mkdir(parents=True)
        for reference, median in ((ORIGIN, 100), (ORIGIN + pd.Timedelta(days=7), 200)):
            peak = submission(reference, 9, [0], "peak inc flu hosp").assign(horizon="NA", target_end_date="NA")
            share = submission(reference, 70, horizons, "wk inc flu prop ed visits")
            parts = [submission(reference, median, horizons), peak, share]
            text = "".join(part.to_csv(index=False, header=not i) for i, part in enumerate(parts))
            (folder / f"{reference.date()}-{team}.csv").write_text(text)
    result = run(others=tmp_path)
    assert [medians(result, team) for team in ("early", "late", "peaks")] == [[200, 200], [100, 100], []]
    assert medians(run(TRUTH.rename(columns={"value": "cases"}), others=tmp_path), "early") == []


def test_a_column_for_each_quantile():
    long = submission(ORIGIN + pd.Timedelta(days=7), 200)
    wide = long.pivot(index=["reference_date", "location", "target_end_date"], columns="output_type_id", values="value")
    assert medians(run(others={"team": wide.add_prefix("q").reset_index()}), "team") == [200, 200]


@pytest.mark.parametrize(("column", "lag"), [("as_of", 0), ("as_of", 4), ("reference_date", 7)])
def test_a_table_of_versions_serves_as_a_folder_does(tmp_path, column, lag):
    versions = []
    for weeks in (11, 12, 13):
        known = TRUTH[:weeks].assign(value=TRUTH["value"] - weeks)
        known.to_csv(tmp_path / f"{SATURDAYS[weeks - 1].date()}.csv", index=False)
        versions.append(known.assign(**{column: SATURDAYS[weeks - 1] + pd.Timedelta(days=lag)}))
    table = pd.concat(versions)
    hashes = [run(as_of=source).fits["data_hash"].item() for source in (table, tmp_path, None)]
    assert hashes[0] == hashes[1] != hashes[2]
    with pytest.raises(InputError, match="no data as they stood on 2024-11-09"):
        run(as_of=table, origins="2024-11-09")


def test_a_suppressed_count_is_no_outcome():
    hidden = TRUTH.astype({"value": object})
    hidden.loc[12, "value"] = "<5"
    assert run(hidden).scores.query("model == 'cori'")["observed"].isna().tolist() == [True, False]
