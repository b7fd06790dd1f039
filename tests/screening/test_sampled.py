"""The paper's sampled times of conversion and reversion, and tests that are described by such times."""

import json

import jax
import numpy as np
import pytest

from rtjax import InputError
from rtjax.core.settings import build, to_plain
from rtjax.models.screening import Screening
from rtjax.models.screening.binding import LEAD_DAYS
from rtjax.models.screening.dynamics import Parameters
from rtjax.planning.plans import make_plan
from rtjax.statespace import sites
from tests.screening.programmes import model, observations

# Late converters stay positive for longer, one in five for ever, and one in five is never positive.
COURSES = [[1, 3], [2, 5], [4, 12], [6, -1], [-1, -1]]
DAYS, PEOPLE = 12, 20_000


def test_positivity_follows_from_the_courses(tmp_path):
    (tmp_path / "d.csv").write_text("convert,revert\n0.5,2.2\n2,5\n4,12\n6,\n-1,\n")
    settings = model(test_courses=str(tmp_path / "d.csv"))
    assert settings == model(test_courses=COURSES) == build(Screening, json.loads(json.dumps(to_plain(settings))))
    np.testing.assert_allclose(5 * settings.assay.positive()[:14], [0, 1, 2, 1, 2, 1, 2, 2, 2, 2, 2, 2, 1, 1])


@pytest.mark.parametrize("courses", [[[3, 1]], [[1, 2, -1]], [[-2, 3]], [1, 2], [], [["a", 1]], [[-1, -1]], 5])
def test_impossible_courses_are_refused(courses):
    with pytest.raises(InputError, match="course|nobody"):
        model(test_courses=courses)


def test_it_needs_daily_rows_and_an_engine_that_draws_counts():
    settings = model(test_courses=COURSES, courses="sampled")
    assert type(make_plan(settings).engine).__name__ == "SVI"
    with pytest.raises(InputError, match="courses=sampled.*laplace"):
        make_plan(settings, engine="laplace")
    with pytest.raises(InputError, match="rows of one day"):
        settings.bind(observations([70] * 4, [1] * 4, span=7), 0)


def chances(settings, positive, cohorts):
    """Each data day's chance of a positive test, when ``cohorts`` (day, course) people take each course."""
    problem = settings.bind(observations([100] * DAYS, positive), 0).unpadded()
    dynamics, params = problem.dynamics, Parameters(0.3, 1.0, 0.0, 0.0)

    def step(state, now):
        draw = sites.given({"rt_noise": 0.0, "by_course": now[1]})
        state = sites.call(dynamics.transition, params, state, now[0], draw=draw).value
        return state, sites.observe(dynamics, params, state, now[0], {}).sites["positive"].distribution.probs

    with jax.enable_x64(True):
        start = sites.call(dynamics.initial, params, draw=sites.placeholder).value
        return np.asarray(jax.lax.scan(step, start, (problem.series.inputs, cohorts))[1])[LEAD_DAYS:]


@pytest.mark.parametrize("design", [{}, {"design": "longitudinal", "retest_days": 4}])
def test_the_chance_of_a_positive_is_the_papers_count_of_people(design):
    """The paper's formulas on a list of people. Each keeps the chance that they have not been found yet."""
    rng = np.random.default_rng(0)
    cohorts, positive = rng.poisson(10.0, (LEAD_DAYS + DAYS, 5)), rng.integers(0, 6, DAYS)
    day, course = (np.repeat(index.ravel(), cohorts[:, :4].ravel()) for index in np.indices((len(cohorts), 4)))
    converts, reverts = day + np.array([[1, 2, 4, 6], [3, 5, 12, np.inf]])[:, course]
    unfound, people, expected = np.ones(len(day)), PEOPLE, []
    for today, found in enumerate(positive, LEAD_DAYS):
        eligible = (converts <= today) & (today < reverts) & (converts > today - design.get("retest_days", np.inf))
        expected.append(unfound[eligible].sum() / people)
        if design:
            unfound[eligible] *= 1 - found / unfound[eligible].sum()
            people -= found
    settings = model(test_courses=COURSES, courses="sampled", **design)
    np.testing.assert_allclose(chances(settings, positive, cohorts.astype(float)), expected, rtol=1e-4)


@pytest.mark.parametrize("design", [{}, {"design": "uniform", "tested_fraction": 0.1, "test_delay": "gamma:3,2"}])
def test_on_average_it_expects_what_the_summed_form_does(design):
    def means(courses):
        problem = model(test="pcr", courses=courses, **design).bind(observations([100] * DAYS, [1] * DAYS), 0)
        dynamics, params = problem.dynamics, Parameters(0.3, 1.0, 30.0, 0.0)

        def step(state, inputs):
            state = sites.call(dynamics.transition, params, state, inputs, draw=lambda _, law: law.mean).value
            return state, sites.observe(dynamics, params, state, inputs, {}).sites["positive"].distribution.mean

        with jax.enable_x64(True):
            start = sites.call(dynamics.initial, params, draw=lambda _, law: law.mean).value
            return np.asarray(jax.lax.scan(step, start, problem.series.inputs)[1])[LEAD_DAYS : LEAD_DAYS + DAYS]

    np.testing.assert_allclose(means("sampled"), means("summed"), rtol=5e-3)
