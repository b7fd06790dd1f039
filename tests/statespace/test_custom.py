import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from rtjax.data.reading import read
from rtjax.errors import InputError
from rtjax.statespace.custom import Custom

WEEKLY = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=8, freq="7D"), "cases": [70, 60] * 4})


class Regimes:
    def prior(self):
        return jnp.array([5.0, 15.0])

    def initial(self, rates):
        return 0.0

    def transition(self, rates, total, day):
        return jnp.where(day.starts_row, 0.0, total) + rates[numpyro.sample("regime", dist.Bernoulli(0.5))]

    def observe(self, rates, total, day):
        numpyro.sample("cases", dist.Poisson(total))


def bind(table):
    model = Custom(Regimes())
    return model.bind(read(table, model.needs), 10)


def test_only_whole_rows_are_predicted():
    problem = bind(WEEKLY)
    assert np.flatnonzero(problem.series.inputs.starts_row)[:9].tolist() == list(range(0, 63, 7))
    predicted = problem.finish(problem.posterior({"cases": np.ones((1, 2, 66))})).series["cases"]
    assert np.flatnonzero(np.isfinite(predicted[0, 0])).tolist() == list(range(6, 63, 7))


def test_a_negative_count_is_refused_by_date():
    with pytest.raises(InputError, match="negative cases on 2024-01-21"):
        bind(WEEKLY.assign(cases=WEEKLY.cases.where(WEEKLY.index != 2, -3)))


def test_a_model_with_a_numpy_constant_can_be_bound_again_after_a_fit():
    weights = np.array([[1.0, 2.0], [3.0, 4.0]])

    class Weighted(Regimes):
        def prior(self):
            return jnp.ones(2) @ weights

    traced = jax.jit(Weighted().prior)
    with jax.enable_x64(True):
        traced()
    assert Custom(Weighted()).needs.required == ("cases",)
