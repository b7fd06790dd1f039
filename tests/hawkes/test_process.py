"""The binned process against the event-by-event one."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from rtjax.inference.particle.propagation import sample_all
from rtjax.models.hawkes import Hawkes, simulation
from rtjax.models.hawkes.binding import assemble
from rtjax.models.hawkes.dynamics import Parameters, Week
from rtjax.models.hawkes.structure import structure
from tests.hawkes import events

MODEL = Hawkes(
    generation_time="gamma:6.7,1.8",
    delay="gamma:8.8,4.1",
    population={"young": 1500, "old": 500},
    susceptibles={"young": 900, "old": 120},
    contacts="young:6.8,0.7/old:2.1,1.3",
    reporting_rate=0.4,
    contacts_of="infected",
)
GROUPS = structure(MODEL, ("young", "old"))
SEEDS = np.column_stack([np.arange(21) // 7, np.arange(21) % 3 == 0]).astype(int)
DYNAMICS = assemble(MODEL, GROUPS, SEEDS)
WEIGHTS = np.array([[0.45, 1.2], [0.5, 0.8], [0.3, 1.5], [0.4, 1.0], [0.2, 0.6]])  # the old lose most susceptibles


@pytest.fixture(scope="module")
def by_event():
    rng = np.random.default_rng(0)
    arguments = (SEEDS, WEIGHTS, GROUPS.contacts, GROUPS.population, GROUPS.susceptibles, 0.4, rng)
    runs = zip(*(events.simulate(*arguments) for _ in range(2000)), strict=True)
    return dict(zip(("infections", "reports", "links"), map(np.array, runs), strict=True))


def assert_same_moments(found, expected):
    for one, other in ((found, expected), [(x - x.mean(axis=0)) ** 2 for x in (found, expected)]):
        error = np.sqrt(one.var(axis=0) / len(one) + other.var(axis=0) / len(other))
        assert np.all(np.abs(one.mean(axis=0) - other.mean(axis=0)) < 4 * error)


@pytest.mark.parametrize("record_parents", [False, pytest.param(True, marks=pytest.mark.heavy)])
def test_the_dynamics_match_in_means_and_variances(by_event, record_parents):
    dynamics, count = replace(DYNAMICS, record_parents=record_parents), 20_000

    @jax.jit
    def week(states, weight, key):
        def transition(state):
            return dynamics.transition(Parameters(10.0, 0.01), state._replace(weight=weight), Week(True, 1.0))

        return sample_all(transition, key, count, states)

    with jax.enable_x64(True):
        start = DYNAMICS.start._replace(weight=WEIGHTS[0])
        states, weeks = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), start), []
        for index, weight in enumerate(WEIGHTS):
            drawn = jax.device_get(week(states, weight, jax.random.key(index)))
            states, outputs = drawn.value, drawn.outputs
            weeks.append(outputs | {"reports": states.reports[:, 0]})
    found = {name: np.stack([own[name] for own in weeks], axis=1) for name in weeks[0]}
    assert_same_moments(found["weekly_infections"], by_event["infections"])
    assert_same_moments(found["reports"], by_event["reports"])
    np.testing.assert_array_equal(states.susceptibles, GROUPS.susceptibles - found["infections"].sum(axis=(1, 2)))
    if record_parents:
        assert_same_moments(found["links"].sum(axis=1).swapaxes(1, 2), by_event["links"])


@pytest.mark.heavy
def test_the_simulator_matches_in_means_and_variances(by_event):
    rng = np.random.default_rng(1)
    runs = [simulation.epidemic(DYNAMICS, WEIGHTS, 0.05, rng) for _ in range(1000)]
    assert_same_moments(np.array([run.infections for run in runs]), by_event["infections"])
    assert_same_moments(np.array([run.links.sum(axis=0) for run in runs]), by_event["links"])
    reports = rng.negative_binomial(20, 20 / (20 + by_event["reports"]))
    assert_same_moments(np.array([run.cases for run in runs]), reports)


def test_nobody_is_infected_twice():
    run = simulation.epidemic(DYNAMICS, 1000 * WEIGHTS, 0.05, np.random.default_rng(2))
    np.testing.assert_array_equal(run.infections.sum(axis=0), GROUPS.susceptibles)
