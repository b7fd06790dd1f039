"""Each of NumPyro's other primitives and handlers works as it does in NumPyro, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from numpyro.infer.util import log_density
from scipy import stats

import rtjax
from rtjax import kernels
from rtjax.errors import InputError
from rtjax.inference import PMMH, Particle, Prior
from rtjax.statespace import sites, substeps
from rtjax.workflow.result import record_of

DATA = pd.DataFrame({"day": [1, 2, 3], "y": [0.5, -0.2, 0.9]})
PLACES = ("prior", "initial", "transition", "observe")
UNIT = dist.Normal(0.0, 1.0)


class Constant:
    """The data are Normal(m, 1), so the filter's likelihood is exact. ``extra(m, day)`` is run in one function."""

    def __init__(self, place=None, extra=None):
        self.place, self.extra = place, extra

    def _run(self, place, m, day=None):
        if place == self.place:
            self.extra(m, day)

    def prior(self):
        self._run("prior", m := numpyro.sample("m", UNIT))
        return m

    def initial(self, m):
        self._run("initial", m)
        return 0.0

    def transition(self, m, state, day):
        self._run("transition", m, day)
        return state

    def observe(self, m, state, day):
        self._run("observe", m, day)
        numpyro.sample("y", dist.Normal(m, 1.0))


def under(handler):
    def extra(m, day):
        with handler:
            numpyro.sample("z", UNIT)

    return extra


def survey(m):
    return numpyro.sample("z", dist.Normal(m, 1.0), obs=2.0)


def subsampled(m, day):
    with numpyro.plate("people", 4, subsample_size=2):
        survey(m)


REFUSED = {
    r"numpyro.param\('z'\)": lambda m, day: numpyro.param("z"),
    "mutable site 'z'": lambda m, day: numpyro.primitives.mutable("z", 1.0),
    "'people' has a subsample_size": subsampled,
    "'z' has an obs_mask": lambda m, day: numpyro.sample("z", UNIT, obs=jnp.ones(2), obs_mask=np.array([True, False])),
    "'z' is under handlers.scale": under(handlers.scale(scale=2.0)),
    "'z' is .* set by handlers.substitute": under(handlers.substitute(data={"z": 1.0})),
    "'z' is drawn within NumPyro's scan": lambda m, day: scan(
        lambda x, _: (numpyro.sample("z", dist.Normal(x)), None), m, None, length=2
    ),
    "'z' is within a JAX transformation": lambda m, day: jax.jit(survey)(m),
    "'z' has NaN in obs=": lambda m, day: numpyro.sample("z", UNIT, obs=[1.0, np.nan]),
    "'z' cannot have obs='two'": lambda m, day: numpyro.sample("z", UNIT, obs="two"),
    "numpyro.prng_key": lambda m, day: numpyro.prng_key(),
    "handlers.block": under(handlers.block()),
    "handlers.uncondition": lambda m, day: handlers.uncondition(survey)(m),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_no_engine_can_do_is_refused_in_every_function(message):
    for place in PLACES:
        with pytest.raises(InputError, match=message):
            rtjax.bind(DATA, Constant(place, REFUSED[message]))


def in_substeps(m, day):
    def step(clock, dt):
        numpyro.sample("z", dist.Normal(m + clock, 1.0), obs=2.0)
        return clock + dt

    substeps(step, 0.0, 2)


def on_the_second_day(m, day):
    with handlers.mask(mask=day.index == 1):
        survey(m)


def by_index(m, day):
    numpyro.sample("z", dist.Normal(m, 1.0), obs=jnp.array([1.0, 2.0, 3.0])[day.index])


def by_time(m, day):
    numpyro.sample("z", dist.Normal(m, 1.0), obs=day.time)


COUNTED = {
    "substeps": ("transition", in_substeps, [2.0, 1.5] * 3),
    "one day": ("transition", on_the_second_day, [2.0]),
    "an array that ends with the data": ("observe", by_index, [1.0, 2.0, 3.0]),
    "a field that only a term reads": ("transition", by_time, [1.0, 2.0, 3.0]),
    "scan": ("prior", lambda m, day: scan(lambda x, _: (x, survey(x)), m, None, length=2), [2.0, 2.0]),
    "cond": ("initial", lambda m, day: cond(m > 0, survey, lambda m: survey(-m), m), [2.0]),
    "param": ("prior", lambda m, day: survey(m + numpyro.param("offset", 0.5)), [1.5]),
    "scope": ("initial", lambda m, day: handlers.scope(survey, "town")(m), [2.0]),
}


@pytest.mark.parametrize("case", COUNTED)
def test_the_likelihood_and_the_program_count_a_term_where_it_stands(case):
    place, extra, values = COUNTED[case]
    model, wanted = Constant(place, extra), stats.norm.logpdf([*DATA.y, *values], 0.4).sum()
    assert rtjax.log_likelihood(DATA, model, {"m": 0.4}, particles=2, horizon=2) == pytest.approx(wanted)
    with jax.enable_x64(True):
        joint = log_density(kernels.program(rtjax.bind(DATA, model, horizon=2)), (), {}, {"m": 0.4})[0]
    assert float(joint) == pytest.approx(wanted + stats.norm.logpdf(0.4))


def test_an_array_that_ends_before_the_data_is_refused_in_a_term_too():
    with pytest.raises(InputError, match="an array of 3 values"):
        rtjax.bind(pd.DataFrame({"day": [1, 2, 3, 4], "y": 0.5}), Constant("observe", by_index))


SHIFTED = dist.TransformedDistribution(UNIT, dist.transforms.AffineTransform(3.0, 2.0))


@pytest.mark.parametrize(
    ("handler", "statement", "drawn", "value"),
    [
        (handlers.reparam(config={"z": LocScaleReparam(0)}), dist.Normal(3.0, 2.0), "z_decentered", 4.0),
        (handlers.reparam(config={"z": LocScaleReparam()}), dist.Normal(3.0, 4.0), "z_decentered", 1.0),
        (handlers.reparam(config={"z": TransformReparam()}), SHIFTED, "z_base", 4.0),
        (handlers.do(data={"z": 7.0}), UNIT, "z", 7.0),
        (handlers.seed(rng_seed=0), UNIT, "z", 0.5),
        (handlers.lift(prior=UNIT), None, "z", 0.5),
    ],
)
def test_handlers_that_rewrite_a_site_work(handler, statement, drawn, value):
    def function():
        with handler:
            return numpyro.param("z", 9.0) if statement is None else numpyro.sample("z", statement)

    found = sites.call(function, draw=lambda name, distribution: 0.5)
    assert (list(found.sites), float(found.value), found.terms) == ([drawn], value, ())


class Flat(Constant):
    """A flat prior that a factor shapes into Normal(2, 0.5)."""

    def prior(self):
        m = numpyro.sample("m", dist.Normal(0.0, 3.0).mask(False))
        numpyro.factor("shape", dist.Normal(2.0, 0.5).log_prob(m))
        return m


class Improper(Constant):
    def prior(self):
        return numpyro.sample("m", dist.ImproperUniform(dist.constraints.real, (), ()))


@pytest.mark.parametrize(
    ("model", "engine", "message"),
    [
        (Flat(), "particle", "'m', which has a mask"),
        (Flat(), "kdpf", "'m', which has a mask"),
        *((Improper(), engine, "'m', which is ImproperUniform") for engine in ("laplace", "pmmh", "particle")),
        *(
            (Constant("transition", under(handlers.mask(mask=False))), engine, "'z', which has a mask")
            for engine in ("laplace", "particle", "svi", "ekf")
        ),
    ],
)
def test_a_site_without_a_distribution_is_refused_where_it_must_be_drawn(model, engine, message):
    with pytest.raises(InputError, match=message):
        rtjax.fit(DATA, model, engine=engine, horizon=0, progress=False)


class SkipsADay(Constant):
    def observe(self, m, state, day):
        with handlers.mask(mask=day.index != 1):
            super().observe(m, state, day)


@pytest.mark.parametrize(
    ("model", "engine", "prior", "values"),
    [
        (SkipsADay(), Particle(), (0.0, 1.0), DATA.y[[0, 2]]),
        pytest.param(SkipsADay(), "laplace", (0.0, 1.0), DATA.y[[0, 2]], marks=pytest.mark.heavy),
        pytest.param(Flat(), "laplace", (2.0, 0.5), DATA.y, marks=pytest.mark.heavy),
        pytest.param(Flat(), PMMH(), (2.0, 0.5), DATA.y, marks=pytest.mark.heavy),
    ],
)
def test_a_mask_takes_a_density_out_of_the_evidence(model, engine, prior, values):
    (mean, sd), count = prior, len(values)
    wanted = stats.multivariate_normal(np.full(count, mean), sd**2 + np.eye(count)).logpdf(values)
    log, se, _ = record_of(rtjax.fit(DATA, model, engine=engine, horizon=0, seed=1, progress=False)).posterior.evidence
    assert se < 0.1 and log == pytest.approx(wanted, abs=4 * se + 0.01)


def test_draws_from_the_prior_name_the_terms_that_they_ignore():
    fit = rtjax.fit(DATA, Constant("transition", by_time), engine=Prior(draws=10), horizon=0, progress=False)
    assert next(notice.message for notice in fit.notices if notice.code == "prior-only").endswith("obs=: z.")
