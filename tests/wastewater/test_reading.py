import numpy as np
import pandas as pd
import pytest

from rtjax import InputError
from rtjax.models import Renewal
from tests.data.tables import csv, load, told, values

ALONE = Renewal(generation_time="gamma:4.7,2.9", shedding="gamma:12.4,8.7").needs
BOTH = Renewal(generation_time="gamma:4.7,2.9", shedding="gamma:12.4,8.7", delay="gamma:7,3.5").needs
DATES = [f"2024-01-{day:02}" for day in (1, 3, 8, 9, 15, 22, 24, 29, 30, 31)]
LEVELS = [900, 1500, 700, 2600, 1800, 5200, 3100, 8000, 4400, 9100]


def with_third(cell, header="date,concentration", *more):
    return csv(header, DATES, [*LEVELS[:2], cell, *LEVELS[3:]], *more)


def test_a_sample_is_of_its_own_day_and_never_a_sum_or_a_running_total():
    data = load(csv("sample_date,Copies per L", DATES, sorted(LEVELS)), ALONE)
    counts = data.counts("concentration")
    assert counts.value.tolist() == sorted(LEVELS) and set(counts.span) == {1} and not data.notices
    assert data.calendar.label(data.first_day) == DATES[0]


@pytest.mark.parametrize("cell", ["ND", "n.d.", "<LOD", "< LoD", "Not detected", "non-detect", "BDL", "0", "0.0"])
def test_words_for_nothing_detected_are_below_the_limit(cell):
    stated = load(with_third(cell, "date,concentration,LOD", [400] * 10), ALONE)
    assert stated.samples.loc[2, ["least", "concentration"]].tolist() == [0, 400] and not stated.notices
    assumed = load(with_third(cell), ALONE)
    assert assumed.samples.loc[2, ["least", "concentration"]].tolist() == [0, 900] and "limit-assumed" in told(assumed)


@pytest.mark.parametrize("cell", ["<500", "< 500.0", "≤500", "<5e2", "<LOD (500)", "less than 500"])
def test_a_cell_may_give_its_own_limit(cell):
    row = load(with_third(cell, "date,concentration,detection_limit", [100] * 10), ALONE).samples.loc[2]
    assert (row["least"], row["concentration"]) == (0, 500)


def test_limits_follow_the_decimal_mark_and_a_limit_of_quantification_is_not_that_of_detection():
    text = "date;conc;lod\n" + "".join(
        f"{d};{v};0,1\n" for d, v in zip(DATES, ["<0,5", "<LOQ", "2,5", "70"], strict=False)
    )
    assert values(load(text, ALONE), "concentration") == [0.5, 2.5, 2.5, 70]


def test_a_value_under_its_limit_or_flagged_is_censored_and_not_kept_at_half():
    under = load(with_third(200, "date,concentration,lod", [400] * 10), ALONE).samples
    flags = ["no", "no", "yes", *["no"] * 7]
    flagged = load(with_third(400, "date,concentration,lod,below_lod", [400] * 10, flags), ALONE).samples
    for samples in (under, flagged):
        assert samples["least"].tolist() == [*LEVELS[:2], 0, *LEVELS[3:]] and samples.loc[2, "concentration"] == 400


def test_replicates_are_averaged_and_bounded_where_one_is_below_the_limit():
    data = load(csv("date,concentration", DATES + DATES[:2], [*LEVELS, 1100, "<300"]), ALONE)
    assert data.samples[["least", "concentration", "replicates"]][:3].values.tolist() == [
        [1000, 1000, 2],
        [750, 900, 2],
        [700, 700, 1],
    ]
    assert told(data)["replicates"].level == "note"
    mixed = load(csv("date,concentration,matrix", DATES * 2, LEVELS * 2, ["sludge"] * 10 + ["water"] * 10), ALONE)
    assert told(mixed)["replicates"].level == "warning"


@pytest.mark.parametrize(
    "name, base, options", [("ln_conc", np.e, {}), ("log10_copies", 10, {}), ("log_conc", 2, {"logged": "log2"})]
)
def test_logarithms_are_undone(name, base, options):
    logs = np.log([*LEVELS[:9], 1]) / np.log(base)
    data = load(csv(f"date,{name},log_lod", DATES, logs, [np.log(400) / np.log(base)] * 10), ALONE, **options)
    np.testing.assert_allclose(values(data, "concentration"), [*LEVELS[:9], 400])


def test_unnamed_logarithms_make_a_fit_unreliable_and_small_concentrations_do_not():
    logged = csv("date,concentration", DATES, np.log10(LEVELS))
    assert told(load(logged, ALONE))["looks-logged"].level == "unreliable"
    assert not load(logged, ALONE, logged="no").notices
    assert not load(csv("date,concentration", DATES, np.divide(LEVELS, 500)), ALONE).notices


def test_counts_beside_several_sites_are_taken_once():
    days = pd.date_range(DATES[0], DATES[-1])
    cases = pd.DataFrame({"date": days, "cases": 20 + np.arange(31) % 5})
    samples = pd.DataFrame({"date": pd.to_datetime(DATES * 3), "concentration": LEVELS * 3})
    samples = samples.assign(site=np.repeat(["10", "9", "9"], 10), lab=np.repeat(["x", "x", "y"], 10))
    merged, stacked = load(cases.merge(samples, how="left"), BOTH), load(pd.concat([samples, cases]), BOTH)
    assert values(merged) == cases["cases"].tolist() and merged.digest() == stacked.digest()
    daily = pd.concat([cases.merge(own, how="left").assign(site=site) for site, own in samples.groupby("site")])
    assert values(load(daily, BOTH)) == cases["cases"].tolist()
    assert merged.samples["site"][:3].tolist() == ["9, lab x", "9, lab y", "10, lab x"]
    assert merged.digest() != load(pd.concat([samples.assign(flow=2.0), cases]), BOTH).digest()


def test_later_samples_do_not_reach_an_earlier_period():
    text = csv("date,concentration", DATES, ["ND", *LEVELS[1:9], 5])
    assert values(load(text, ALONE, end=DATES[-2]), "concentration")[0] == 700
    whole = load(text, ALONE)
    assert len(load(whole, ALONE, start=DATES[1], end=DATES[-2]).samples) == 8 == len(whole.latest(24).samples)


def test_a_flow_is_not_applied_to_values_that_are_corrected_for_it():
    flows = [1e5, "", *[2e5] * 8]
    assert "flow-missing" in told(load(csv("date,concentration,flow_m3", DATES, LEVELS, flows), ALONE))
    assert load(csv("date,viral_load,flow_m3", DATES, LEVELS, flows), ALONE).samples["flow"].isna().all()


@pytest.mark.parametrize(
    "text, message",
    [
        (with_third("pending"), "line 4: 'pending' .* write ND"),
        (with_third(-1.2), "line 4: -1.2 .* logged="),
        (with_third(700, "date,log_conc"), "base is not known"),
        (with_third(700, "date,log10_conc"), "line 2: 900 .* on the scale log10"),
        (with_third(700, "date,log10_conc,lod", [5] * 10), "only one of the columns"),
        (with_third(700, "date,result"), "plainly holds concentrations"),
        (with_third(700, "date,n1_conc,n2_conc", LEVELS), "several columns"),
        (with_third(700, "date,concentration,flow", [5, 5, 0, *[5] * 7]), "line 4: a flow of 0"),
        (with_third(700, "date,concentration,flow", [5, 5, 5000, *[5] * 7]), "line 4: a flow of 5000"),
        (with_third(700, "date,concentration,site", ["a", "", *"bbbbbbbb"]), "line 3: column 'site' is empty"),
        (with_third(700, "date,concentration,target", ["flu", *["rsv"] * 9]), "both 'flu' and 'rsv'"),
        (csv("date,concentration", DATES, ["ND"] * 10), "no sample is above"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=message):
        load(text, ALONE)


def test_concentrations_never_pass_for_cases():
    with pytest.raises(InputError, match="its setting shedding"):
        load(with_third(700))
    with pytest.raises(InputError, match="never added up"):
        load(with_third(700), ALONE, sum=True)
