import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtjax
from rtjax.evaluation.references import as_detectable, outcomes
from rtjax.models import Renewal
from rtjax.models.renewal.signals.sample_noise import NO_LOWER_BOUND, LogSample
from rtjax.results import figures
from rtjax.results.forecasts import forecasts
from rtjax.workflow.result import record_of

COVID = {"generation_time": "gamma:4.7,2.9", "shedding": "gamma:12.4,8.7"}
MODEL = Renewal(**COVID)
HOSTILE = "=<b>$a/b$</b>"


def rt_of(fit):
    return fit.estimates().query("variable == 'rt' and kind == 'estimate'").set_index("date")


def codes(fit):
    return {notice.code: notice.message for notice in fit.notices}


def test_a_sample_has_its_density_or_the_probability_of_its_range():
    top, gap = np.array([0.3, 4.0, -0.5, 0.2, -30.0]), np.array([0, 0, NO_LOWER_BOUND, 0.4, NO_LOWER_BOUND])
    parts = [(0.97, stats.logistic(0.1, 0.2)), (0.03, stats.logistic(0.1, 1.7))]
    exact = sum(w * np.where(gap == 0, d.pdf(top), d.cdf(top) - d.cdf(top - gap)) for w, d in parts)
    with jax.enable_x64(True):
        ours = jax.jit(lambda: (own := LogSample(0.1, 0.2, 0.03, gap, top), own.log_prob(top)))()
        np.testing.assert_allclose([ours[1], ours[0].log_prob_on_host(top)], [np.log(exact)] * 2, rtol=1e-9)


def test_simulated_samples_are_as_described():
    data = rtjax.simulate(MODEL, scenario="waves", days=700).dropna()
    assert len(data) == 300 and (data["concentration"] == 0).mean() == pytest.approx(0.1, abs=0.005)
    every = rtjax.simulate(MODEL, scenario="waves", days=700)["true_infections"]
    shed = np.convolve(every, MODEL.shedding.pmf())[data.index]
    high = (data.index > 70) & (shed > np.median(shed))  # clear of the start, and of the limit
    noise = np.log(data["concentration"][high] * data["flow"][high] / shed[high])
    assert noise.std() == pytest.approx(0.3, abs=4 * 0.3 / np.sqrt(2 * high.sum()))


@pytest.mark.parametrize("setting", [{"population": 1e6}, {"reporting_rate": 0.5}, {"holidays": "2024-01-01"}])
def test_settings_of_counts_are_refused_without_counts(setting):
    with pytest.raises(rtjax.InputError, match="applies to counts"):
        Renewal(**COVID, **setting)


def test_later_samples_do_not_make_a_triangle_of_reports_look_complete():
    model = Renewal(**COVID, delay="gamma:7,3.5")
    data = rtjax.simulate(model, days=60)
    late = [data[["date", "cases"]].assign(report_date=data["date"] + pd.Timedelta(days=days)) for days in range(3)]
    triangle = pd.concat(late).query("report_date <= '2024-02-20'")
    samples = data[["date", "concentration"]].dropna()
    odds = rtjax.bind(pd.concat([triangle, samples]), model).series.inputs.signals["cases"].unreported_odds
    np.testing.assert_allclose(odds[48:], [0, 0.5, 2, *[0] * 8], atol=0.02)


@pytest.fixture(scope="module")
def seven_sites():
    """As many sites as weekdays, beside cases. Drawing from the prior is enough to test the outputs."""
    model = Renewal(**COVID, delay="gamma:7,3.5")
    data = rtjax.simulate(model, days=45).filter(regex="^(?!true_)")
    sites = [data.dropna().drop(columns="cases").assign(site=name) for name in (*"abcdef", HOSTILE)]
    table = pd.concat([data[["date", "cases"]], *sites])
    return table, rtjax.fit(table, model, engine="prior", end="2024-02-01", settings={"engine.draws": 50})


def test_sites_divide_only_the_samples_and_survive_saving(seven_sites, tmp_path):
    fit = seven_sites[1]
    loaded = rtjax.load(fit.save(tmp_path))
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    assert {"cases_weekday[6]", "site_noise[a]"} <= set(loaded.parameters()["parameter"])
    assert loaded.observations.digest() == fit.observations.digest()
    observed = loaded.draws["observed_data"]
    assert observed["cases"].dims == ("date",) and observed["concentration"].count() == 7 * 14
    report = (tmp_path / "report.html").read_text()
    assert "Wastewater" in report and HOSTILE not in report and f"'{HOSTILE}" in (tmp_path / "samples.csv").read_text()

    axes = figures.summary_figure(record_of(loaded), ["concentration"]).axes
    drawn = {line.get_marker(): line.get_ydata() for line in axes[0].lines}
    rows = loaded.tables["samples"].query("site == 'a'")
    assert len(axes) == 7 and rows["below_limit"].any()
    np.testing.assert_array_equal(drawn["v"], rows["concentration"][rows["below_limit"]])
    np.testing.assert_array_equal(drawn["o"], rows["concentration"][~rows["below_limit"]])


@pytest.mark.parametrize("weekly", [False, True])
def test_a_forecast_is_held_against_single_samples_with_both_raised_to_the_limit(seven_sites, weekly):
    table, fit = seven_sites
    later = table.assign(date=table["date"] + pd.to_timedelta(1 * (table["date"] == "2024-02-02"), "D"))
    later = later.assign(concentration=table["concentration"] * (table["date"] != "2024-02-02"), cases=np.nan)
    final = rtjax.data.reading.read(later.dropna(subset="site"), MODEL.needs)
    found = forecasts(
        fit.posterior, fit.observations, weekly=weekly, levels=("concentration",), variable="concentration"
    )
    forecast = next(each for each in found if each.group == "a")
    limit, saturday = table["detection_limit"].max(), forecast.last == final.calendar.day("2024-02-03")
    observed = outcomes(final, forecast)
    assert observed[saturday] == limit and np.isfinite(observed).sum() == (1 if weekly else 6)
    draws = as_detectable(final, forecast._replace(draws=0 * forecast.draws)).draws[0]
    np.testing.assert_array_equal(draws, np.where(np.isfinite(observed), limit, 0))


@pytest.fixture(scope="module")
def outbreak():
    data = rtjax.simulate(MODEL, scenario="outbreak", seed=2)
    return data, rtjax.fit(data, MODEL)


@pytest.mark.heavy
def test_wastewater_alone_gives_rt_and_no_count_of_people(outbreak):
    data, fit = outbreak
    rt, truth = rt_of(fit), data.set_index("date")["true_rt"]
    assert fit.reliable and ((rt["median"] - truth).abs() / rt["sd"]).max() < 3 and rt["sd"].mean() < 0.1
    assert "relative-infections" in codes(fit) and "infections" not in fit.posterior.series
    noise = fit.parameters().set_index("parameter").loc["concentration_noise"]
    assert noise["median"] == pytest.approx(0.3, abs=3 * noise["sd"])
    arviz = fit.to_arviz()
    np.testing.assert_allclose(arviz.observed_data["concentration"], fit.tables["samples"]["concentration"])
    assert arviz.log_likelihood["concentration"].shape == arviz.posterior_predictive["concentration"].shape


@pytest.mark.heavy
def test_units_and_rain_with_its_flow_change_nothing(outbreak):
    """Storms dilute the last fortnight threefold. Monte Carlo error alone moves Rt by about 0.01 on average."""
    data, fit = outbreak
    rain = np.where(data.index >= 86, 3.0, 1.0)
    wet = data.assign(**{name: 1e-8 * data[name] / rain for name in ("concentration", "detection_limit")})
    wet["flow"] *= rain
    assert (rt_of(rtjax.fit(wet, MODEL))["median"] - rt_of(fit)["median"]).abs().mean() < 0.02
    unaware = rtjax.fit(wet, MODEL, columns={"flow": "none"})
    assert unaware.latest()["rt"].item() < fit.latest()["rt"].item() - 0.15


@pytest.mark.heavy
def test_spikes_are_named_and_bend_nothing_unless_taken_at_face_value(outbreak):
    data, fit = outbreak
    spiked = data.assign(concentration=data["concentration"] * np.where(data.index.isin([14, 30, 77]), 10, 1))
    other = rtjax.fit(spiked, MODEL)
    assert (rt_of(other)["median"] - rt_of(fit)["median"]).abs().max() < 0.05
    assert "2024-01-15, 2024-01-31, 2024-03-18" in codes(other)["spikes"]
    spiked.loc[98, "concentration"] *= 20
    assert "spike-or-surge" in codes(rtjax.fit(spiked, MODEL))


@pytest.mark.heavy
def test_a_fall_below_the_limit_is_seen_as_a_fall():
    """Dropped, those samples would show no fall; at half the limit, they would show it ending."""
    days = np.arange(0, 100, 2)
    load = 1000 * np.exp(-0.04 * np.abs(days - 40) + np.random.default_rng(0).normal(0, 0.2, len(days)))
    fit = rtjax.fit(pd.DataFrame({"day": days, "concentration": load, "lod": 300 * (days > 40)}), MODEL)
    truth = 1 / (np.exp(0.04 * np.arange(len(pmf := MODEL.generation_time.pmf(first_day=1)))) @ pmf)
    rt = rt_of(fit).loc[50:80]
    assert fit.reliable and "nothing-detected" in codes(fit) and (np.abs(rt["median"] - truth) < 2 * rt["sd"]).all()


@pytest.mark.heavy
def test_both_engines_agree_on_sites_with_their_own_scale_and_noise_beside_cases():
    model, rng = Renewal(**COVID, delay="gamma:7,3.5"), np.random.default_rng(0)
    data = rtjax.simulate(model, scenario="waves", days=160, seed=1)
    shed = np.convolve(data["true_infections"], model.shedding.pmf())[:160]
    sites = {"a": (1.0, 0.15), "b": (50.0, 0.6), "c": (0.01, 0.3)}
    parts = [
        data[["date"]].assign(site=name, concentration=scale * shed * rng.lognormal(0, noise, 160))[place::2]
        for place, (name, (scale, noise)) in enumerate(sites.items())
    ]
    table = pd.concat([data[["date", "cases"]], *parts])
    fast, exact = (rtjax.fit(table, model, engine=name, start="2024-03-21") for name in ("laplace", "nuts"))
    assert fast.reliable and exact.reliable
    assert ((rt_of(fast)["median"] - rt_of(exact)["median"]).abs() / rt_of(exact)["sd"]).mean() < 0.2
    found, reference = (each.parameters().set_index("parameter") for each in (fast, exact))
    for name, (scale, noise) in sites.items():
        for label, true in ((f"concentration_scale[{name}]", scale), (f"site_noise[{name}]", noise)):
            assert found.loc[label, "median"] == pytest.approx(true, abs=3.5 * found.loc[label, "sd"])
            assert found.loc[label, "median"] == pytest.approx(
                reference.loc[label, "median"], abs=0.3 * found.loc[label, "sd"]
            )


@pytest.mark.heavy
def test_a_backtest_scores_samples(outbreak):
    result = rtjax.backtest(outbreak[0], MODEL, origins="2024-03-23:2024-03-30:7")
    summary = result.summary(()).set_index("model")
    assert (result.fits["status"] == "ok").all() and summary.loc["renewal", "n"] == 10
    assert summary.loc["renewal", "skill_log"] > 0


@pytest.mark.heavy
def test_zurich_agrees_with_episewer_and_its_influenza_is_reliable(shared):
    folder = shared / "data/wastewater"
    data = pd.read_csv(folder / "zurich_covid.csv").query("used_by_episewer == 1")
    model = Renewal(generation_time="gamma:3,2.4", incubation="gamma:3.4,1.17", shedding="gamma:6.73,6.98")
    theirs = pd.read_csv(folder / "zurich_covid_episewer_fit.csv", parse_dates=["date"]).query("variable == 'R'")
    gaps = (rt_of(rtjax.fit(data, model))["median"] - theirs.set_index("date")["median"]).abs()
    assert gaps["2022-01-17":"2022-04-14"].mean() < 0.08

    flu = rtjax.fit(folder / "zurich_flu.csv", generation_time="gamma:2.6,1.7", settings={"shedding": "gamma:2.5,0.85"})
    rising, falling = rt_of(flu).loc["2022-11-28"], rt_of(flu)["2022-12-25":"2023-01-14"]
    assert flu.reliable and rising["lower_90"] > 1 > falling["upper_90"].min()
