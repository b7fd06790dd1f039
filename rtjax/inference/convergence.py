"""Whether Markov chains have converged: ArviZ's checks of each quantity, and multivariate ones of all together."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from rtjax.errors import Notice
from rtjax.inference import arviz_calls

DRAWS_A_COLUMN = 20  # with fewer, the multivariate statistics measure chance
STUCK = 99.0


class Assessment(NamedTuple):
    diagnostics: dict[str, float]
    table: pd.DataFrame
    """R-hat, effective sample sizes and the Monte Carlo standard error of the mean, for each parameter."""
    notices: tuple[Notice, ...]


def initial_sequence_covariance(chain: np.ndarray) -> np.ndarray:
    """The multivariate initial sequence estimator (Dai and Jones 2017) for one chain (draw, column).

    Divided by the number of draws, it is the covariance of the chain's mean. Pairs of lags are added until the sum
    is positive definite, and then for as long as its determinant grows.
    """
    count, centred = len(chain), chain - chain.mean(axis=0)

    def lagged(lag: int) -> np.ndarray:
        product = centred[: count - lag].T @ centred[lag:] / count
        return (product + product.T) / 2

    total, size = -lagged(0), None
    for lag in range(0, count - 1, 2):
        longer = total + 2 * (lagged(lag) + lagged(lag + 1))
        values = np.linalg.eigvalsh(longer)
        new = np.log(values).sum() if values[0] > 0 else None
        if size is not None and (new is None or new <= size):
            break
        total, size = longer, new
    return total if size is not None else count * lagged(0)  # it never settles, so it is worth one draw


def multivariate_ess(chain: np.ndarray) -> float:
    """The effective size of one chain (draw, column), by Vats, Flegal and Jones (2019)."""
    sd = chain.std(axis=0)
    if not np.all(np.ptp(chain, axis=0) > 0) or np.linalg.matrix_rank((chain - chain.mean(axis=0)) / sd) < len(sd):
        return 1.0
    spread, of_mean = np.atleast_2d(np.cov((chain / sd).T)), initial_sequence_covariance(chain / sd)
    return float(len(chain) * np.exp((np.linalg.slogdet(spread)[1] - np.linalg.slogdet(of_mean)[1]) / len(sd)))


def multivariate_psrf(chains: np.ndarray) -> float:
    """The potential scale reduction of the worst direction of (chain, draw, column), by Brooks and Gelman (1998).

    It is a ratio of variances, so it is stricter than R-hat at the same threshold.
    """
    count, draws = chains.shape[:2]
    chains = chains / chains.std(axis=(0, 1))
    within = np.mean([np.atleast_2d(np.cov(chain.T)) for chain in chains], axis=0)
    between = np.atleast_2d(np.cov(chains.mean(axis=1).T))
    largest = linalg.eigvalsh(between, within + 1e-12 * np.eye(len(within)))[-1]
    return float(min((draws - 1) / draws + (count + 1) / count * largest, STUCK))


def correlation(chains: np.ndarray) -> np.ndarray:
    """The chains' mean correlation matrix of (chain, draw, column), from the initial sequence estimator."""
    matrices = [initial_sequence_covariance(chain / chain.std(axis=0)) for chain in chains]
    return np.mean([matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))) for matrix in matrices], axis=0)


def summary(columns: np.ndarray, others: Iterable[np.ndarray] = ()) -> dict[str, float]:
    """The worst R-hat and ESS of (chain, draw, column) and of ``others``; multivariate statistics of the former."""
    every = np.concatenate([columns, *(draws.reshape(*draws.shape[:2], -1) for draws in others)], axis=2)
    every = every[:, :, _varies(every)]
    if not every.size:
        return {}
    found = {"rhat": float(np.nan_to_num(arviz_calls.rhat(every), nan=STUCK, posinf=STUCK).max())}
    for method in ("bulk", "tail"):
        found[f"ess_{method}"] = float(np.nan_to_num(arviz_calls.ess(every, method), nan=1.0).min())
    basis = _independent(columns[:, :, _varies(columns)])
    if 0 < basis.shape[2] <= basis.shape[1] / DRAWS_A_COLUMN:
        found["multivariate_psrf"] = multivariate_psrf(basis)
        found["multivariate_ess"] = sum(multivariate_ess(chain) for chain in basis)
    return found


def assess(parameters: Mapping[str, np.ndarray], others: Iterable[np.ndarray], advice: str) -> Assessment:
    """Judge draws of shape (chain, draw, ...). ``advice`` is the sentence that says how to run longer."""
    others = list(others)
    scalars = {
        f"{name}[{', '.join(map(str, index))}]" if index else name: draws[:, :, *index].astype(float)
        for name, draws in parameters.items()
        for index in np.ndindex(draws.shape[2:])
    }
    scalars = {name: draws for name, draws in scalars.items() if _varies(draws)}
    columns = np.stack(list(scalars.values()), axis=2) if scalars else np.zeros((*others[0].shape[:2], 0))
    table = pd.DataFrame({"parameter": list(scalars)})
    if scalars:
        table["rhat"], table["mcse"] = arviz_calls.rhat(columns), arviz_calls.mcse(columns)
        table["ess_bulk"], table["ess_tail"] = arviz_calls.ess(columns), arviz_calls.ess(columns, "tail")
    found = summary(columns, others)
    return Assessment(found, table, _notices(found, advice) if found else ())


def has_failed(found: Mapping[str, Any]) -> Any:
    """Whether draws with this summary are unreliable. The figures may be traced."""
    return (found["rhat"] > 1.05) | (found.get("multivariate_psrf", 0.0) > 1.2) | (found["ess_bulk"] < 50)


def _notices(found: dict[str, float], advice: str) -> tuple[Notice, ...]:
    rhat, psrf, ess = found["rhat"], found.get("multivariate_psrf", 0.0), min(found["ess_bulk"], found["ess_tail"])
    figures = f"R-hat {rhat:.2f}, {f'multivariate PSRF {psrf:.2f}, ' if psrf else ''}effective sample size {ess:.0f}"
    if has_failed(found):
        return (Notice("not-converged", f"The chains have not converged ({figures}). {advice}", "unreliable"),)
    if rhat > 1.03 or psrf > 1.05 or ess < 200:
        return (Notice("few-draws", f"Some intervals are imprecise ({figures}). {advice}"),)
    return ()


def _varies(draws: np.ndarray) -> np.ndarray:
    """Whether each element of (chain, draw, ...) is finite and differs by more than rounding."""
    with np.errstate(invalid="ignore"):
        return np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))


def _independent(columns: np.ndarray) -> np.ndarray:
    """The same draws in a basis without exact linear dependence, which would make every determinant zero."""
    if not columns.size:
        return columns
    flat = columns.reshape(-1, columns.shape[2])
    left, values, _ = np.linalg.svd((flat - flat.mean(axis=0)) / flat.std(axis=0), full_matrices=False)
    return left[:, values > 1e-7 * values[0]].reshape(*columns.shape[:2], -1)
