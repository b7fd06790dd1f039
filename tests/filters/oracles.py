"""Both papers' filters in plain vectorised NumPy, as printed. They share no code with rtjax's."""

import numpy as np
from scipy import special


def ekf(problem):
    """Hasan et al., equations 8 to 31, with Jacobians by hand: each step's mean and covariance."""
    model, series = problem.dynamics, problem.series
    names = ("susceptible", "active", "recovered", "deaths", "new_cases")
    values, masks = (np.column_stack([part[name] for name in names]) for part in (series.observed, series.mask))
    dt, rate, n = 1 / model.substeps, 1 / model.period, model.population
    x, p = model.first_state, 1000 * np.eye(6)
    means, covariances = [], []
    for y, seen, fatality in zip(values, masks, series.inputs, strict=True):
        s, i, _, _, e, rt = x
        a, gamma, kappa = rate * dt / n, (1 - fatality) * rate, fatality * rate
        f = np.array(
            [
                [1 - a * rt * i, -a * rt * s, 0, 0, 0, -a * i * s],
                [a * rt * i, 1 - rate * dt + a * rt * s, 0, 0, 0, a * i * s],
                [0, gamma * dt, 1, 0, 0, 0],
                [0, kappa * dt, 0, 1, 0, 0],
                [0, rate * dt, 0, 0, 1 - dt, 0],
                [0, 0, 0, 0, 0, 1],
            ]
        )
        new, gone = a * rt * i * s, rate * dt * i
        x = x + [-new, new - gone, gamma * dt * i, kappa * dt * i, gone - dt * e, 0]
        q = model.process_variance + model.flow_variance * max(new + gone, 0) * (np.arange(6) < 4)
        p = f @ p @ f.T + np.diag(q)
        c = np.eye(5, 6)[seen]
        k = p @ c.T @ np.linalg.inv(c @ p @ c.T + np.diag(model.observation_variance[seen]))
        x, p = x + k @ (y[seen] - c @ x), (np.eye(6) - k @ c) @ p
        x[5] = max(x[5], 0)
        means.append(x)
        covariances.append(p)
    return np.array(means), np.array(covariances)


def sir_moments(mean, covariance, beta, gamma, population):
    """One day of equation 26 for Gaussians (..., 2) of (s, i), in people. The product s i is taken as a third state."""
    s, i = mean[..., 0], mean[..., 1]
    ss, si, ii = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    with_s, with_i = i * ss + s * si, i * si + s * ii
    own = i * with_s + s * with_i + ss * ii + si**2
    three = _matrix([[ss, si, with_s], [si, ii, with_i], [with_s, with_i, own]])
    b, zero = beta / population + 0 * s, 0 * s
    linear = _matrix([[zero + 1, zero, -b], [zero, zero + 1 - gamma, b]])
    new, gone = np.maximum(b * (s * i + si), 0), np.maximum(gamma * i, 0)
    moved = (linear @ np.stack([s, i, s * i + si], axis=-1)[..., None])[..., 0]
    return moved, linear @ three @ linear.mT + _matrix([[new, -new], [-new, new + gone]])


def mixture(problem, components, sparse=False):
    """Gaglione et al., Algorithm 1: each day's probabilities (beta, gamma), mean of (active, removed), log likelihood.

    As printed, each regime weighs the components of all regimes. With ``sparse``, only those of its nine neighbours.
    """
    model, series = problem.dynamics, problem.series
    beta, gamma = (x.ravel()[:, None] for x in np.meshgrid(model.infection.rates, model.recovery.rates, indexing="ij"))
    into = np.kron(model.infection.moves, model.recovery.moves).T
    sources = np.argsort(into == 0, axis=1, kind="stable")[:, : 9 if sparse else None]
    into = np.take_along_axis(into, sources, axis=1)
    h, offset, shape = np.array([[0.0, 1], [-1, -1]]), np.array([0, model.population]), (len(beta), components)
    back = np.linalg.inv(h)
    weight = np.kron(model.infection.first, model.recovery.first)[:, None] * (np.arange(components) == 0)
    mean = np.broadcast_to(back @ (model.first_row - offset), (*shape, 2))
    covariance = np.broadcast_to(back @ np.diag(model.noise * np.maximum(model.first_row, 1)) @ back.T, (*shape, 2, 2))
    results = []
    for z in np.column_stack([series.observed["active"], series.observed["removed"]]):
        mean, covariance = sir_moments(mean, covariance, beta, gamma, model.population)
        candidates = (into[:, :, None] * weight[sources]).reshape(len(beta), -1)
        best = np.argsort(-candidates, axis=1)[:, :components]
        weight = np.take_along_axis(candidates, best, axis=1)
        weight *= candidates.sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        chosen = np.take_along_axis(sources, best // components, axis=1), best % components
        mean, covariance = mean[chosen], covariance[chosen]

        expected = mean @ h.T + offset
        spread = h @ covariance @ h.T + (model.noise * np.maximum(expected, 1))[..., None] * np.eye(2)
        precision, error = np.linalg.inv(spread), (z - expected)[..., None]
        log_alpha = -0.5 * ((error.mT @ precision @ error)[..., 0, 0] + np.linalg.slogdet(2 * np.pi * spread)[1])
        gain = covariance @ h.T @ precision
        mean, covariance = mean + (gain @ error)[..., 0], covariance - gain @ h @ covariance
        with np.errstate(divide="ignore"):
            joint = np.log(weight) + log_alpha
        total = special.logsumexp(joint)
        weight = np.exp(joint - total)
        results.append((weight.sum(axis=1), np.einsum("dn,dni->i", weight, mean) @ h.T + offset, total))
    return tuple(map(np.array, zip(*results, strict=True)))


def _matrix(rows):
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)
