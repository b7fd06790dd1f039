"""Other priors, earlier dates, averages and stacking, on real fits whose evidence has a closed form."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import rtjax
from rtjax.cli.app import app
from rtjax.evaluation.stacked_forecasts import best_weights, losses_of
from rtjax.inference.bridge import bridge_sampling
from tests.hubs import configs as hubs

pytestmark = pytest.mark.slow

WEEKS = pd.date_range("2024-01-06", periods=12, freq="7D")
COUNTS = pd.DataFrame({"date": WEEKS, "cases": [22, 18, 19, 23, 20, 17, 25, 28, 24, 27, 22, 29]})
PARTICLE = rtjax.inference.Particle(particles=20_000, chains=4, draws=500)


class Rate:
    """Poisson counts whose weekly rate has a gamma prior."""

    def __init__(self, shape, time_unit="week"):
        self.shape, self.time_unit = shape, time_unit

    def prior(self):
        return numpyro.sample("rate", dist.Gamma(self.shape, self.shape / 20))

    def initial(self, rate):
        return 0.0

    def transition(self, rate, total, day):
        numpyro.deterministic("rt", jnp.ones(()))
        return jnp.where(day.starts_row, 0.0, total) + rate * day.dt / 7

    def observe(self, rate, total, day):
        numpyro.sample("cases", dist.Poisson(total))


def exact(shape, mean=20):
    """The log evidence up to each week."""
    counts = COUNTS["cases"].to_numpy()
    shapes, rates = shape + np.cumsum(counts) - counts, shape / mean + np.arange(len(counts))
    return np.cumsum(stats.nbinom.logpmf(counts, shapes, rates / (rates + 1)))


@pytest.fixture(scope="module")
def fits():
    options = {"engine": PARTICLE, "cumulative": False}
    return {
        "weekly": rtjax.fit(COUNTS, Rate(4.0), horizon=3, **options),
        "daily": rtjax.fit(COUNTS, Rate(100.0, "day"), horizon=21, **options),
    }


def test_a_weekly_model_is_compared_with_a_daily_one_row_by_row(fits, tmp_path):
    fits["daily"].save(tmp_path, report=False)
    result = rtjax.compare({"weekly": fits["weekly"], "daily": tmp_path})
    expected = np.array([exact(4.0), exact(100.0)])
    np.testing.assert_allclose(result.table["log_evidence"], expected[:, -1], atol=0.05)
    table = result.over_time().pivot(index="date", columns="run", values="log_bayes_factor")
    assert list(table.index) == list(WEEKS)
    np.testing.assert_allclose(table["weekly"] - table["daily"], expected[0] - expected[1], atol=0.07)
    assert len(result.plot().axes[0].lines[1].get_ydata()) == 12
    later = rtjax.fit(COUNTS.assign(date=WEEKS + pd.Timedelta(days=7)), Rate(4.0), engine=PARTICLE, horizon=3)
    with pytest.raises(rtjax.InputError, match="different data"):
        rtjax.compare(later, fits["daily"])


def test_the_average_is_a_fit_with_draws_a_figure_groups_and_a_file_for_a_hub(fits, tmp_path):
    result = rtjax.compare(fits)
    average, share = result.average(), result.table["probability"][0]
    means = [(shape + COUNTS["cases"].sum()) / (shape / 20 + 12) for shape in (4, 100)]
    ahead = average.estimates().query("variable == 'cases' and kind == 'forecast'")
    assert list(ahead["date"]) == list(WEEKS[-1] + pd.to_timedelta([7, 14, 21], "D"))
    assert ahead["mean"].mean() == pytest.approx(share * means[0] + (1 - share) * means[1], abs=0.3)
    groups = average.to_arviz()
    assert groups["log_likelihood"]["cases"].shape == groups["posterior_predictive"]["cases"].shape == (1, 8000, 12)
    assert float(groups["sample_stats"]["run"][0, :1000].mean()) == pytest.approx(1 - share, abs=0.05)

    for name, fit in fits.items():
        fit.save(tmp_path / name, report=False)
    ids = {"reference_date": hubs.optional(*hubs.weeks("2024-03-02")), "horizon": hubs.optional(1, 2)}
    ids |= {"target_end_date": None, "location": hubs.optional("all")}
    tasks = hubs.written(tmp_path, hubs.task([hubs.target()], {"sample": hubs.samples()}, **ids))
    flags = ["--save", tmp_path / "both", "--plot", tmp_path / "bf.png", "--hub", tasks, "--hub-model", "a-b"]
    run = CliRunner().invoke(app, ["compare", *map(str, [tmp_path / "weekly", tmp_path / "daily", *flags])])
    assert run.exit_code == 0, (run.output, run.exception)
    assert len(list(tmp_path.glob("both/**/*-a-b.csv"))) == 1 and (tmp_path / "bf.png").stat().st_size > 1000
    pd.testing.assert_frame_equal(rtjax.load(tmp_path / "both").estimates(), average.estimates())
    assert "an average of models" in (tmp_path / "both/report.html").read_text()


def test_reweighing_gives_the_posterior_and_the_evidence_of_a_refit(fits):
    new = fits["weekly"].reweigh({"rate": "gamma:20,2"})
    rate, posterior = new.parameters().iloc[0], stats.gamma(100 + COUNTS["cases"].sum(), scale=1 / 17)
    assert rate["mean"] == pytest.approx(posterior.mean(), abs=4 * posterior.std() / 800**0.5)
    assert rate["sd"] == pytest.approx(posterior.std(), rel=0.1)
    assert new.evidence.log == pytest.approx(exact(100.0)[-1], abs=4 * new.evidence.se) and new.evidence.se < 0.05
    assert new.plan.priors and not fits["weekly"].plan.priors and "likelihood_steps" not in new.tables


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rate": "gamma:10,1"}, "too far"),
        ({"rate": "uniform:40,50"}, "rule out every draw"),
        ({"rate": 20}, "No weights can fix"),
        ({"rates": "gamma:20,2"}, "no parameter"),
        ("gamma:20,2", "by name"),
    ],
)
def test_reweighing_refuses_where_its_weights_fail(fits, priors, message):
    with pytest.raises(rtjax.RtjaxError, match=message):
        fits["weekly"].reweigh(priors)


def test_reweighing_cannot_see_beyond_the_old_priors_bounds():
    fit = rtjax.fit(COUNTS, Rate(4.0), engine=PARTICLE, priors={"rate": "uniform:1,23"}, horizon=0)
    with pytest.raises(rtjax.InferenceError, match="close to a bound"):
        fit.reweigh({"rate": "uniform:1,45"})
    assert fit.reweigh({"rate": "uniform:0,23"}).evidence.log == pytest.approx(fit.evidence.log + np.log(22 / 23))


def test_arviz_scales_the_power_of_the_prior(fits):
    import arviz

    groups = fits["daily"].to_arviz()
    np.testing.assert_allclose(
        groups["log_prior"]["rate"], stats.gamma.logpdf(groups["posterior"]["rate"], 100, scale=0.2), rtol=1e-6
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [
            arviz.psens(own) if hasattr(arviz, "psens") else arviz.psense(own, var_names="rate")
            for own in (groups, fits["weekly"].to_arviz())
        ]
    tight, loose = (float(own["rate"]) for own in found)
    assert tight > 0.05 > loose


class Mean:
    """Normal values about a mean with a normal prior."""

    def __init__(self, centre, sd):
        self.centre, self.sd = centre, sd

    def prior(self):
        return numpyro.sample("mean", dist.Normal(self.centre, self.sd))

    def initial(self, mean):
        return mean

    def transition(self, mean, state, day):
        return numpyro.deterministic("level", numpyro.sample("x", dist.Normal(mean, 0.6)))

    def observe(self, mean, state, day):
        numpyro.sample("y", dist.Normal(state, 0.8))

    def exact(self, factor=1.0, rows=16):
        covariance = np.eye(rows) + (factor * self.sd) ** 2
        return stats.multivariate_normal(np.full(rows, self.centre), covariance).logpdf(VALUES["y"][:rows])


VALUES = pd.DataFrame({"step": np.arange(16), "y": np.random.default_rng(1).normal(0.0, 1.0, 16)})


@pytest.mark.parametrize(("centre", "survives"), [(0.55, False), (4.0, True)])
def test_the_ranking_is_tried_under_wider_and_narrower_priors(centre, survives):
    models = {"near": Mean(0.0, 1.0), "far": Mean(centre, 0.1)}
    engine = rtjax.inference.Particle(particles=20_000, chains=4) if centre < 1 else "laplace"
    result = rtjax.compare({name: rtjax.fit(VALUES, own, engine=engine, horizon=0) for name, own in models.items()})
    found = result.sensitivity()
    expected = [model.exact(factor) for model in models.values() for factor in (0.5, 1, 2)]
    assert np.all(np.abs(found.table["log_evidence"] - expected) < 4 * found.table["se"] + 0.02)
    assert found.survives == survives and ("refit" in set(found.table["method"]) or not survives)
    if survives:  # by refits
        table = result.over_time(4).query("run == 'far'")
        np.testing.assert_allclose(
            table["log_evidence"], [models["far"].exact(rows=n) for n in (4, 8, 12, 16)], atol=0.3
        )


def test_bridge_sampling_finds_a_known_constant_within_its_error():
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        draws = rng.normal([[1.5], [0.0]], [[0.7], [1.0]], (4, 200, 2, 3))
        ratios = 7 + np.sum(stats.norm.logpdf(draws, 1.5, 0.7) - stats.norm.logpdf(draws), axis=-1)
        log, se = bridge_sampling(ratios)
        scores.append((log - 7) / se)
    assert abs(np.mean(scores)) < 0.35 and 0.7 < np.std(scores) < 1.2


def test_the_stacking_weights_are_those_of_the_mixture_that_made_the_data():
    rng = np.random.default_rng(0)
    observed = rng.normal(np.where(rng.random(3000) < 0.3, -2.0, 2.0))
    losses = losses_of([rng.normal(centre, 1, (500, 1)) + 0 * observed for centre in (-2, 2, 9)], observed)
    np.testing.assert_allclose(best_weights(losses), [0.3, 0.7, 0], atol=0.03)
    alone = losses_of([stats.norm.ppf((np.arange(5000) + 0.5) / 5000)[:, None]], np.zeros(1))
    assert alone[0, 0] == pytest.approx((2**0.5 - 1) / np.pi**0.5, rel=1e-3)


def test_stacking_refits_at_past_origins_and_needs_no_evidence(fits):
    held = rtjax.inference.Particle(particles=1000, chains=1, parameters={"rate": 36.0})
    wrong = rtjax.fit(COUNTS, Rate(4.0, "day"), engine=held, horizon=21)
    result = rtjax.stacking({"weekly": fits["weekly"], "wrong": wrong}, origins=[*WEEKS[[4, 6, 8]], "2030-01-05"])
    assert result.table["weight"][0] > 0.6 and result.crps < result.table["crps"][1] / 1.5
    assert "origins-left-out" in {notice.code for notice in result.notices}
    assert result.average().forecasts().query("output_type_id == 0.5")["value"].between(20, 32).all()
    with pytest.raises(rtjax.InputError, match="needs 3 origins"):
        rtjax.stacking(fits, origins=WEEKS[[4, 6]])
