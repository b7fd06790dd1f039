"""The discretisation, against simulated pairs of events."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from rtjax.core.settings import relative_to
from rtjax.epidemiology.durations import FAMILIES, Duration
from rtjax.errors import InputError

DRAWS = 100_000


def scipy_distribution(family, mean, sd):
    if family == "gamma":
        found = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    elif family == "lognormal":
        found = stats.lognorm(np.sqrt(np.log(1 + (sd / mean) ** 2)), scale=mean**2 / np.hypot(mean, sd))
    else:
        ratio = 1 + (sd / mean) ** 2
        shape = optimize.brentq(lambda k: special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - ratio, 0.3, 100)
        found = stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
    assert (found.mean(), found.std()) == pytest.approx((mean, sd))
    return found


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(FAMILIES), st.floats(0.3, 20), st.floats(0.05, 1.2), st.sampled_from([0, 1]))
def test_probabilities_match_simulated_days_between_two_events(family, mean, spread, first_day):
    rng = np.random.default_rng(0)
    times = scipy_distribution(family, mean, spread * mean).rvs(DRAWS, random_state=rng)
    pmf = Duration.of(f"{family}:{mean},{spread * mean}").pmf(first_day=first_day)
    days = np.floor(rng.uniform(size=DRAWS) + times).astype(int)
    days = days[days >= first_day]
    assert np.mean(days >= len(pmf)) < 1e-3 + 5 * np.sqrt(1e-3 / len(days))
    days = days[days < len(pmf)]
    simulated = np.bincount(days, minlength=len(pmf)) / len(days)
    assert np.all(np.abs(simulated - pmf) <= 5 * np.sqrt(pmf * (1 - pmf) / len(days)) + 3 / len(days))
    assert pmf.sum() == pytest.approx(1)
    assert not pmf[:first_day].any()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(FAMILIES), st.floats(0.5, 15), st.floats(0.1, 0.8))
def test_censoring_keeps_the_mean_and_an_object_agrees_with_its_name(family, mean, spread):
    named = Duration.of(f"{family}:{mean},{spread * mean}")
    pmf = named.pmf(tail=1e-9)
    assert np.arange(len(pmf)) @ pmf == pytest.approx(mean, rel=1e-4)
    numerical = Duration.of(scipy_distribution(family, mean, spread * mean)).pmf()
    assert numerical == pytest.approx(named.pmf(), abs=1e-4)


def test_fixed_times_and_tables(tmp_path):
    assert Duration.of("fixed:2").pmf().tolist() == [0, 0, 1]
    assert Duration.of("fixed:2.25").pmf() == pytest.approx([0, 0, 0.75, 0.25])
    assert Duration.of([0.0625, 0.46875, 0.46875, 0]).pmf(first_day=1).tolist() == [0, 0.5, 0.5]
    (tmp_path / "delay.csv").write_text("day,probability\n1,0.25\n3,0.75\n")
    with relative_to(tmp_path):
        table = Duration.of("delay.csv")
    assert (table.pmf().tolist(), table.mean) == ([0, 0.25, 0, 0.75], 2.5)
    for duration in (table, Duration.of("Gamma: 4.7, 2.9")):
        assert Duration.of(duration.to_plain()) == duration


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("gama:4,2", "Did you mean 'gamma'"),
        ("gamma:4", "not a distribution"),
        ("gamma:nan,2", "not a distribution"),
        ("gamma:-4,2", "positive mean"),
        ("gamma:400,20", "beyond 365 days"),
        ("absent.csv", "neither a distribution nor a file"),
        ([0.2, 0.2], "sum to 0.4"),
        ([1.5, -0.5], "negative"),
        (4.7, "not a distribution"),
    ],
)
def test_bad_distributions_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        Duration.of(value)


def test_a_generation_time_needs_more_than_day_zero():
    with pytest.raises(InputError, match="no probability from day 1"):
        Duration.of("fixed:0").pmf(first_day=1)
