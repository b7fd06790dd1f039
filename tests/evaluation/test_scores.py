"""Scores against their definitions, closed forms and the European hub's own figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rtjax.errors import InputError
from rtjax.evaluation.scores import score, summarise
from rtjax.evaluation.team_scores import score_submission
from rtjax.hubs.other_teams import read_submissions
from rtjax.results.forecasts import LEVELS

OBSERVED = np.array([0.0, 85, 100, 118, 400])
QUANTILES = np.tile(stats.norm.ppf(LEVELS, 100, 10), (5, 1))


@pytest.mark.parametrize(("name", "scale"), [("wis", np.asarray), ("wis_log", np.log1p)])
def test_wis_is_the_weighted_sum_of_interval_scores(name, scale):
    y, q = scale(OBSERVED), scale(QUANTILES)
    total = 0.5 * np.abs(y - q[:, 11])
    for k, alpha in enumerate(2 * LEVELS[:11]):
        lower, upper = q[:, k], q[:, -1 - k]
        total += alpha / 2 * (upper - lower + 2 / alpha * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0)))
    assert score(OBSERVED, QUANTILES)[name].to_numpy() == pytest.approx(total / 11.5)


def test_crps_matches_the_closed_form_for_a_normal():
    grid = np.tile(stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None], 5)

    def exact(z):
        return z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)

    assert score(OBSERVED, QUANTILES, 100 + 10 * grid)["crps"].to_numpy() == pytest.approx(
        10 * exact(OBSERVED / 10 - 10), rel=1e-3
    )
    logged = score(OBSERVED, QUANTILES, np.expm1(5 + grid))["crps_log"].to_numpy()
    assert logged == pytest.approx(exact(np.log1p(OBSERVED) - 5), rel=1e-3)


def test_coverage_bias_and_percentage_error():
    scores = score(np.append(OBSERVED, np.nan), np.vstack([QUANTILES, QUANTILES[0]]))
    assert [scores[f"coverage_{width}"][:5].tolist() for width in (50, 90, 95)] == [
        [0, 0, 1, 0, 0],
        [0, 1, 1, 0, 0],
        [0, 1, 1, 1, 0],
    ]
    assert scores["bias"][:5].tolist() == pytest.approx([1, 0.9, 0, -0.95, -1])
    assert scores["mape"][:5].tolist() == pytest.approx([np.nan, 1500 / 85, 0, 1800 / 118, 75], nan_ok=True)
    assert scores.iloc[5].drop("median").isna().all()


def submission(**changes):
    columns = {"forecast_date": "2024-01-08", "target": "1 wk ahead inc case", "target_end_date": "2024-01-13"}
    columns |= {"location": "NA", "type": "quantile", "quantile": LEVELS, "value": QUANTILES[0]}
    return pd.DataFrame(columns | changes)


def scored(table):
    day = pd.Timestamp("2024-01-07").as_unit("ns")
    target = {"location": "NA", "reference_date": day, "target": "wk inc case", "horizon": 1, "observed": 118.0}
    targets = pd.DataFrame([target | {"target_end_date": day + pd.Timedelta(days=6)}])
    return score_submission("team", read_submissions({"team": table})["team"], targets)


def test_a_submission_is_matched_by_place_target_and_dates():
    hubverse = submission(target="wk inc covid cases").rename(
        columns={"forecast_date": "reference_date", "type": "output_type", "quantile": "output_type_id"}
    )
    for table in (
        submission(),
        hubverse,
        pd.concat([submission(), submission(target="1 wk ahead inc death", value=1)]),
    ):
        assert scored(table)[0]["wis"].tolist() == [score(OBSERVED, QUANTILES)["wis"][3]]
    for table in (submission(forecast_date="2024-01-06"), submission(location="NL"), submission().iloc[1:]):
        assert [notice.code for notice in scored(table)[1]] == ["no-matching-forecasts"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (submission().drop(columns="location"), "no column location"),
        (submission(type="point"), "no rows of the type quantile"),
        (submission(value=QUANTILES[0, ::-1]), "quantiles that fall"),
        (pd.concat([submission(), submission(value=1)]), "two values for one quantile"),
    ],
)
def test_a_bad_submission_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        scored(table)


def test_skill_is_over_the_targets_that_both_have():
    first, second = (scored(submission())[0].assign(horizon=horizon) for horizon in (1, 2))
    flat = pd.concat([first.assign(wis=4 * first["wis"]), second.assign(wis=1e6)]).assign(model="flat")
    assert summarise(pd.concat([first, flat]), [])["skill"].tolist() == pytest.approx([0.75, 0])


@pytest.mark.parametrize(
    ("team", "wis_log", "coverage"),
    [
        ("EuroCOVIDhub-baseline", 0.649, 0.84),
        ("epiforecasts-EpiNow2", 0.478, 0.76),
        ("EuroCOVIDhub-ensemble", 0.340, 0.75),
    ],
)
def test_the_known_scores_of_the_european_hub(shared, team, wis_log, coverage):
    hub = shared / "data/euro_hub"
    daily = pd.read_csv(hub / "truth_JHU-Incident Cases.csv", parse_dates=["date"], index_col="date")
    weeks = daily.groupby("location")["value"].resample("W-SAT").sum().rename_axis(["location", "target_end_date"])
    targets = weeks.reset_index(name="observed").merge(pd.DataFrame({"horizon": [1, 2, 3, 4]}), how="cross")
    origin = targets["target_end_date"] - pd.to_timedelta(7 * targets["horizon"] - 1, unit="D")
    targets = targets.assign(reference_date=origin, target="wk inc case")[origin.between("2021-06-06", "2021-10-17")]
    scores, notices = score_submission(team, read_submissions(hub / team)[team], targets)
    assert (len(scores), notices) == (800, [])
    assert (round(scores["wis_log"].mean(), 3), round(scores["coverage_90"].mean(), 2)) == (wis_log, coverage)
