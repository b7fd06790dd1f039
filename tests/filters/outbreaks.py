"""SIR outbreaks in NumPy, which share no code with the models: oracles for their programs, and data for their fits."""

import numpy as np
import pandas as pd

_STEPS = 8


def advance(counts, rt, population, period, fatality, rng):
    """Active, recovered and dead (3, member), a day later."""
    active, recovered, deaths = counts
    share = min(1 / (period * _STEPS), 1.0)
    for _ in range(_STEPS):
        susceptible = np.maximum(int(population) - active - recovered - deaths, 0)
        infected, leaving = np.minimum(rng.poisson(rt * share * active), susceptible), rng.binomial(active, share)
        dying = rng.binomial(leaving, fatality)
        active, recovered, deaths = active + infected - leaving, recovered + leaving - dying, deaths + dying
    return np.stack([active, recovered, deaths])


def lockdown(days):
    return np.interp(np.arange(days), (0, 25, 35, 60, 75), (2.5, 2.5, 0.7, 0.7, 1.2))


def sird(rt, seed, *, late=0.0, population=1e6, period=9.0, fatality=0.02):
    """A file for an outbreak with this Rt before depletion. Each day, up to the share ``late`` of cases wait a day."""
    rng, rt = np.random.default_rng(seed), np.array(rt)
    counts = np.zeros((len(rt), 3, 1), np.int64)
    counts[0, 0] = 200
    for day in range(1, len(rt)):
        rt[day] *= 1 - counts[day - 1].sum() / population
        counts[day] = advance(counts[day - 1], rt[day], population, period, fatality, rng)
    active, recovered, deaths = counts[..., 0].T
    waiting = rng.binomial(np.diff(counts.sum(axis=(1, 2)), prepend=200), rng.uniform(0, late, len(rt)))
    columns = {"active": active - waiting, "recovered": recovered, "deaths": deaths, "true_rt": rt}
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(rt)), **columns})


def switching(infection_rate, seed, *, population=1e6, recovery_rate=0.1, noise=50.0):
    """Equations 26 and 29 of Gaglione et al., with counts kept between zero and the population."""
    rng, days = np.random.default_rng(seed), len(infection_rate)
    counts = np.tile([20.0, 1.0], (days, 1))
    for day in range(1, days):
        active, removed = counts[day - 1]
        susceptible = max(population - active - removed, 0)
        means = np.array([infection_rate[day - 1] * susceptible / population, recovery_rate]) * active
        infections, removals = np.clip(rng.normal(means, np.sqrt(means)), 0, [susceptible, active])
        counts[day] = active + infections - removals, removed + removals
    seen = np.vstack([counts[:1], np.maximum(rng.normal(counts, np.sqrt(noise * counts))[1:], 0)])
    seen = np.floor(seen * np.minimum(1, population / np.maximum(seen.sum(axis=1, keepdims=True), 1))).astype(int)
    columns = {"active": seen[:, 0], "recovered": seen[:, 1], "deaths": 0, "true_active": counts[:, 0]}
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days), **columns})


def gradual(days):
    return np.interp(np.arange(days), (0, 10, 70), (0.4, 0.4, 0.05))
