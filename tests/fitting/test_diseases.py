"""``--disease`` and ``--title``."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax.cli.app import app
from rtjax.epidemiology.diseases import DISEASES, find
from rtjax.epidemiology.durations import Duration
from rtjax.planning.plans import Plan, make_plan

DATA = pd.DataFrame(
    {
        "date": pd.date_range("2024-01-01", periods=70),
        "cases": np.random.default_rng(0).poisson(np.geomspace(20, 300, 70)),
    }
)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def published(entry):
    """The mean and the sd, or NaN, that an entry of epiparameterDB gives or implies."""
    figures, given = entry["summary_statistics"], entry["probability_distribution"].get("parameters") or {}
    if "dispersion" in figures and "mean" not in figures:
        variance = np.log(figures["dispersion"]) ** 2
        return figures["median"] * np.exp(variance / 2) * np.array([1, np.sqrt(np.expm1(variance))])
    if "mean" not in figures and entry["probability_distribution"]["prob_distribution"] == "weibull" and given:
        from scipy import stats

        return np.power(stats.weibull_min(given["shape"], scale=given["scale"]).stats(), [1, 0.5])
    return np.array([figures.get("mean", np.nan), figures.get("sd", np.nan)], float)


def test_each_time_with_a_doi_is_that_papers(shared):
    entries = json.loads((shared / "data/epiparameter/parameters.json").read_text(encoding="utf-8"))
    times = [time for each in DISEASES for time in each[2:4] if re.match(r"[A-Z].*doi:", time.source or "")]
    assert len(times) == 13
    for time in times:
        same = [
            e for e in entries if time.source.endswith(f"doi:{e['citation']['doi']}") and e["epi_name"] == time.kind
        ]
        apart = np.abs(np.array(list(map(published, same))) - [time.mean, time.sd])
        assert np.any((apart[:, 0] < 0.051) & ~(apart[:, 1] > 0.051)), time


def test_the_times_from_epiestim_are_its(shared):
    sars = pd.read_csv(shared / "data/epiestim/SARS2003_si_distr.csv")["si_distr"].to_numpy()
    mers = pd.read_csv(shared / "data/epiestim/mers_2014_15_si.csv").iloc[0]
    assert find("sars").transmission[2:4] == pytest.approx((Duration.of(sars).mean, Duration.of(sars).sd), abs=0.05)
    assert find("MERS-CoV").transmission[2:4] == tuple(mers)


@pytest.mark.parametrize("disease", DISEASES, ids=lambda disease: disease.name)
def test_a_disease_gives_both_times_with_their_uncertainty_and_says_so(disease):
    plan = make_plan(disease=disease.label.upper())
    model, (note,) = plan.model, plan.notices
    assert (model.generation_time.mean, model.delay.sd) == (disease.transmission.mean, disease.incubation.sd)
    assert min(*model.generation_time_uncertainty, *model.delay_uncertainty) > 0
    assert ("stands in" in note.message) == (disease.transmission.kind == "serial interval")
    assert ("conventional" in note.message) == (disease.name in ("measles", "rsv"))
    assert "yours to give" in note.message and disease.incubation.source in note.message
    assert Plan.from_plain(plan.to_plain()).to_plain() == plan.to_plain()


def test_what_the_user_gives_overrides_it(tmp_path):
    own = make_plan(disease="measles", generation_time="gamma:9,2")
    assert (own.model.generation_time.mean, own.model.generation_time_uncertainty, own.model.delay.mean) == (
        9,
        None,
        12.8,
    )
    assert "11.7" not in own.notices[0].message
    late = make_plan(disease="measles", delay="fixed:20", settings={"generation_time_uncertainty": "none"}).model
    assert (late.delay.mean, late.incubation, late.delay_uncertainty, late.generation_time_uncertainty) == (
        20,
        *[None] * 3,
    )
    assert list(make_plan(disease="rsv", settings={"shedding": "gamma:6.7,2.3"}).model.by_role) == ["concentration"]
    assert make_plan(disease="rsv", settings={"generation_time_changes.2024-02-01": "gamma:3,2"})
    (file := tmp_path / "run.toml").write_text(
        'disease = "flu"\n[model]\ngeneration_time = "fixed:2"\ndelay = "fixed:9"'
    )
    assert make_plan(config=file).model.generation_time.mean == 2
    flagged = make_plan(config=file, disease="ebola").model
    assert (flagged.generation_time.mean, flagged.delay.mean) == (14.2, 9)


def test_what_cannot_use_a_disease_is_refused():
    calls = {
        "Did you mean 'measles'.*covid-19.*sars": {"disease": "measels"},
        "has no generation time": {"model": "sird", "disease": "flu", "settings": {"population": 1e6}},
        "has its own times": {"model": rtjax.baselines.Cori(generation_time="fixed:3"), "disease": "flu"},
        "title cannot be": {"disease": "flu", "title": 3},
    }
    for message, options in calls.items():
        with pytest.raises(rtjax.InputError, match=message):
            make_plan(**options)


def test_the_commands_list_diseases_and_explain_warnings():
    listed = " ".join(run("diseases").output.split())
    assert all(disease.name in listed and disease.incubation.source in listed for disease in DISEASES)
    assert "backlog" in run("warnings").output and "Set gaps" in run("warnings", "[missing-days]").output
    assert "missing-days" not in run("warnings", "backlog").output and run("warnings", "baklog").exit_code == 2


def test_a_report_opens_with_its_title_and_three_sentences_and_ends_with_the_method(tmp_path):
    DATA.to_csv(file := tmp_path / "my_file.csv", index=False)
    title = r"<b>Measles</b> & $\frac$ in Leeds"
    result = run("fit", file, "--model", "cori", "--disease", "measles", "--title", title, "--out", tmp_path / "out")
    assert result.exit_code == 0 and "conventional" in result.output
    text = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert r"<h1>&lt;b&gt;Measles&lt;/b&gt; &amp; $\frac$ in Leeds</h1>" in text
    head, method = text.split("<h2>Method</h2>")
    assert "my_file" not in head and "my_file" in method and "baseline cori" in method and "Lessler" in method
    fit = rtjax.load(tmp_path / "out")
    latest, (what, sure, assumed) = (
        fit.latest().iloc[0],
        re.search(r'verdict">(.*)</p>', text)[1].replace("</b>", "").split(". "),
    )
    assert "was growing" in what and f"about {latest['rt']:.2f} others" in what
    assert f"between {latest['lower_90']:.2f} and {latest['upper_90']:.2f}" in sure
    assert "after 11.7 days" in assumed and "about 13 days after infection" in assumed
    assert "forecast's band" in text.partition("<figcaption>")[2]
    assert title in [each.get_text() for each in fit.plot().texts]


def test_a_batch_has_the_title_and_says_what_was_assumed(tmp_path):
    pd.concat([DATA.assign(town="Hull"), DATA.assign(town="York")]).to_csv(file := tmp_path / "towns.csv", index=False)
    flags = ["--by", "town", "--model", "cori", "--disease", "mpox", "--title", "Mpox", "--report", "--out"]
    result = run("batch", file, *flags, tmp_path / "out")
    assert result.exit_code == 0 and result.output.count("Assumed for mpox") == 1
    assert "<h1>Mpox</h1>" in (tmp_path / "out/index.html").read_text(encoding="utf-8")
    (report,) = tmp_path.glob("out/fits/cori/*ork*/report.html")
    assert "<h1>Mpox: York</h1>" in report.read_text(encoding="utf-8")
