"""What ``switching-sir`` adds to any engine's draws: the forecast, Rt, and warnings about the grids."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from
from rtjax.data.observations import Calendar
from rtjax.data.series.compartments import Compartments
from rtjax.errors import Notice
from rtjax.models.switching_sir.dynamics import Drift, Dynamics
from rtjax.models.switching_sir.forecasting import Members, adaptive_trend, batchiness, ensemble, pace

_PILED = 0.5
_SLOWEST = 1 / 200  # a day: cases that stay active for longer are recoveries that nobody reports


@dataclass(frozen=True)
class Finish:
    dynamics: Dynamics
    calendar: Calendar
    horizon: int
    windows: tuple[int, int]
    false_alarm: float
    wandering: bool
    data: Compartments
    from_data: tuple[str, ...]
    """The settings that were chosen from the data."""

    def __call__(self, posterior: Posterior) -> Posterior:
        model, chains = self.dynamics, len(posterior.series["active"])
        draws = {name: values.reshape(-1, len(posterior.days)) for name, values in posterior.series.items()}
        rng = generator_from(draws["infection_rate"][:, 0])
        fitted = Members(draws["_active"], draws["_removed"], draws["infection_rate"], draws["recovery_rate"])
        trend = adaptive_trend(fitted.infection_rate.mean(axis=0), self.windows, self.false_alarm)
        now = Members(*(x[:, -1] for x in fitted))
        drift = Drift(trend.slope, trend.sd)
        if self.wandering:
            # An error in a running total stays in it, so the reports go on from the last row and not from the estimate.
            last_row = self.data.active[-1], self.data.removed[-1]
            active, removed = (x - x.mean() + row for x, row in zip(now[:2], last_row, strict=True))
            now = now._replace(active=active, removed=removed)
            paces = (pace(model.infection, now.infection_rate), pace(model.recovery, now.recovery_rate))
            drift = drift._replace(paces=paces, batches=batchiness(self.data))
        later, reports = ensemble(model, now, drift, self.horizon, rng)

        series = {
            name: np.clip(np.hstack([draws[name], reports[place]]), 0, model.population)
            for place, name in enumerate(("active", "removed"))
        }
        active, removed = (np.maximum(np.hstack(parts), 0) for parts in zip(fitted[:2], later[:2], strict=True))
        beta = np.hstack([_over_cells(fitted.infection_rate, model.infection.rates, rng), later.infection_rate])
        gamma = np.hstack([_over_cells(fitted.recovery_rate, model.recovery.rates, rng), later.recovery_rate])
        force = beta * np.maximum(1 - (active + removed) / model.population, 0)
        lowest = model.recovery.rates[0] or model.recovery.rates[1] / 4  # a grid may hold 0, where Rt is infinite
        series |= {
            "rt": force / np.maximum(gamma, lowest),
            "infections": force * np.hstack([np.full((len(active), 1), model.first_row[0]), active[:, :-1]]),
            "growth_rate": np.log(np.maximum(1 + force - gamma, 1e-3)),
            "infection_rate": beta,
            "recovery_rate": gamma,
        }
        chosen = {
            "infection_grid": [*model.infection.rates[[0, -1]].tolist(), len(model.infection.rates)],
            "recovery_grid": [*model.recovery.rates[[0, -1]].tolist(), len(model.recovery.rates)],
            "noise": model.noise.tolist(),
            "slope_window": trend.window,
            "slope": trend.slope,
        }
        if self.from_data:
            reason = f"{' and '.join(self.from_data)} came from the data that an evidence would score; set them"
            diagnostics = {name: x for name, x in posterior.diagnostics.items() if name != "approximate_log_evidence"}
            evidence = posterior.evidence if isinstance(posterior.evidence, str) else reason
            posterior = replace(posterior, evidence=evidence, diagnostics=diagnostics)
        return replace(
            posterior,
            days=np.arange(posterior.days[0], posterior.days[-1] + self.horizon + 1),
            series={name: values.reshape(chains, -1, values.shape[1]) for name, values in series.items()},
            diagnostics=posterior.diagnostics | chosen,
            partial_from=int(posterior.days[-1]) + 1,
        ).noting(*self.data.notices, *self._edges(fitted, posterior.days))

    def _edges(self, fitted: Members, days: np.ndarray) -> Iterator[Notice]:
        grids = {"infection": self.dynamics.infection.rates, "recovery": self.dynamics.recovery.rates}
        for (name, rates), draws in zip(grids.items(), fitted[2:], strict=True):
            top, bottom = (days[np.isclose(draws, rates[end]).mean(axis=0) > _PILED] for end in (-1, 0))
            reaches_zero = 2 * rates[0] < rates[1]
            for side, end, piled in (("top", -1, top), ("bottom", 0, () if reaches_zero else bottom)):
                if len(piled):
                    message = (
                        f"The {name} rate piles up on the {side} of its grid, {rates[end]:.3g} a day, on "
                        f"{self.calendar.labels(piled)}. Widen it with --set {name}_grid=LOW,HIGH,POINTS."
                    )
                    yield Notice("grid-edge", message)
        rates = grids["recovery"]
        nothing = max(_SLOWEST, rates[1] / 2 if 2 * rates[0] < rates[1] else 0)
        if len(slow := days[(fitted.recovery_rate < nothing).mean(axis=0) > _PILED]):
            message = (
                f"The recovery rate is next to zero on {self.calendar.labels(slow)}, so Rt, which divides by it, may "
                "be far too high there. Read infection_rate and growth_rate, or use the model sird."
            )
            yield Notice("no-removals", message)


def _over_cells(draws: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each draw spread over the rates that are nearest to its grid point. Otherwise a band could have no width."""
    edges = np.r_[rates[0], (rates[1:] + rates[:-1]) / 2, rates[-1]]
    cells = np.searchsorted(edges[1:-1], draws)
    return rng.uniform(edges[cells], edges[cells + 1])
