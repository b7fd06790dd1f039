"""The paper's Hawkes process, event by event in continuous time. It shares no code with the model."""

import heapq

import numpy as np
from scipy import stats


def gamma(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


GENERATION, DELAY = gamma(6.7, 1.8), gamma(8.8, 4.1)


def simulate(seeds, weights, contacts, population, susceptibles, reporting_rate, rng):
    """From (day, group) seeds before time 0 and (week, group) weights.

    Each infection proposes offspring at the highest rate that it could have, and a proposal is kept with the ratio of
    the rate at its time to that. Returns (week, group) infections and expected reports, and (from, to) links.
    """
    weeks, groups = weights.shape
    left, highest, queue = np.array(susceptibles, float), weights.max(axis=0) * susceptibles / population, []
    shape, scale = (6.7 / 1.8) ** 2, 1.8**2 / 6.7
    events, links = [], np.zeros((groups, groups))

    def infect(time, group):
        events.append((time, group))
        for target in range(groups):
            for _ in range(rng.poisson(highest[target] * contacts[target, group])):
                heapq.heappush(queue, (time + rng.gamma(shape, scale), target, group))

    for (day, group), count in np.ndenumerate(seeds):
        for _ in range(count):
            infect(day - len(seeds) + rng.random(), group)
    while queue and queue[0][0] < 7 * weeks:
        time, group, parent = heapq.heappop(queue)
        if (
            time >= 0
            and rng.random() * highest[group] < weights[int(time // 7), group] * left[group] / population[group]
        ):
            left[group] -= 1
            links[parent, group] += 1
            infect(time, group)

    times, marks = np.array(events).T
    edges, member = 7.0 * np.arange(weeks + 1)[:, None], marks[:, None] == np.arange(groups)
    infections = np.diff((times < edges).astype(float), axis=0) @ member
    return infections, reporting_rate * np.diff(DELAY.cdf(edges - times), axis=0) @ member, links
