"""The SIR and SEIR equations solved by SciPy, apart from the solver of the models."""

import numpy as np
from scipy.integrate import solve_ivp


def solve(contact: np.ndarray, removal: float, onset: float | None, first: list[float]) -> np.ndarray:
    """S, E, I and the onsets so far, from ``first`` (S, E, I), with a contact rate for each day: (4, day + 1)."""

    def slopes(_: float, state: np.ndarray, rate: float) -> list[float]:
        infections = rate * state[0] * state[2]
        onsets = infections if onset is None else onset * state[1]
        return [-infections, infections - onsets, onsets - removal * state[2], onsets]

    path = [np.array([*first, 0.0])]
    for rate in contact:
        path.append(solve_ivp(slopes, (0, 1), path[-1], "LSODA", args=(rate,), rtol=1e-9, atol=1e-16).y[:, -1])
    return np.transpose(path)
