"""From a filter to a posterior: parameters, filtering, draws, the forecast and the checks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import InferenceError, Notice
from rtjax.inference.gaussian import system as kernels
from rtjax.inference.gaussian.flat import Flat, flat_of
from rtjax.inference.gaussian.parameters import ParameterDraws, integrate
from rtjax.inference.gaussian.system import Arrays, System
from rtjax.inference.gaussian.tape import Tape, advance
from rtjax.statespace.filter_forms import VARIANTS, Subdaily, offers
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel, pad, padded_length

_NODES = 100
_SURPRISING = 25.0  # five standard deviations
_ADVICE = "Check the data there, allow more noise, keep positive states as logarithms, or use a particle engine."


@dataclass(frozen=True, kw_only=True)
class GaussianFilter(Settings):
    """An engine that can go on from where it stopped."""

    draws: Annotated[int, Field(ge=200, le=200_000)] = setting(2000, help="Draws, and members of the forecast.")

    def system(self, flat: Flat, problem: Problem) -> tuple[System, Series]:
        """The filter for this problem, and the series in the form that it reads."""
        raise NotImplementedError

    def run(self, problem: Problem, run: Run) -> Posterior:
        return self.resume(problem, run, {})

    def resume(self, problem: Problem, run: Run, state: Mapping[str, np.ndarray]) -> Posterior:
        """What ``run`` gives. Days that an earlier ``Posterior.state`` has filtered just so are not filtered again."""
        model = problem.dynamics
        with jax.enable_x64(True):
            system, series = self.system(flat_of(model, jax.tree.map(lambda x: x[0], problem.series)), problem)
            fitted = jax.tree.map(lambda leaf: leaf[: problem.fitted_steps], series)
            sampler = _Sampler(system, problem, series)
            nodes = _nodes(system, model, fitted, run)
            count, rng = -(-self.draws // len(nodes.thetas)), np.random.default_rng(run.seed)
            parts = []
            for theta in nodes.thetas:
                tape, reused = advance(system, model, theta, fitted, Tape.from_state(state, "main"))
                parts.append(sampler.draw(model, theta, tape, count, rng))
                run.progress("Filtering", len(parts), len(nodes.thetas))
            kept = {} if system.flat.parameters else tape.to_state("main")
            variants = []
            for index, variant in enumerate(model.variants() if offers(model, Subdaily) else ()):
                other, _ = advance(system, variant, theta, fitted, Tape.from_state(state, f"variant{index}"))
                kept |= other.to_state(f"variant{index}")
                outputs = sampler.draw(variant, theta, other, 1, None)[0]
                estimate = {name: values[0] for name, values in outputs.items()}
                variants.append(pd.DataFrame({"day": sampler.days, "variant": index, **estimate}))
        diagnostics = nodes.diagnostics | {"filtered_days": len(tape.marks) - reused}
        # Interpolated values are not independent data, so their likelihood and their innovations mean nothing.
        judged = not offers(model, Subdaily)
        if judged and not system.flat.parameters:
            diagnostics["approximate_log_evidence"] = float(tape.records["log_likelihood"].sum())
        outputs, observed = jax.tree.map(lambda *own: np.concatenate(own)[None, : self.draws], *parts)
        return Posterior(
            days=sampler.days,
            series={name: outputs[name] for name in parts[0][0]},
            scored=scored(problem, observed) if judged else {},
            parameters={name: np.repeat(x, count, axis=0)[None, : self.draws] for name, x in nodes.named.items()},
            tables={VARIANTS: pd.concat(variants, ignore_index=True)} if variants else {},
            evidence="a Gaussian filter only approximates the likelihood, with an error that it cannot measure",
            diagnostics=diagnostics,
            notices=(*nodes.notices, *(_surprises(problem, tape.records["surprise"]) if judged else ())),
            state=kept,
        )


def _nodes(system: System, model: StateSpaceModel, fitted: Series, run: Run) -> ParameterDraws:
    if not system.flat.parameters:
        return ParameterDraws(np.zeros((1, 0)), {}, {})
    padded = pad(fitted, padded_length(len(jax.tree.leaves(fitted)[0])))
    return integrate(model, lambda thetas: kernels.log_likelihoods(system, model, thetas, padded), _NODES, run)


class _Sampler:
    """Turns a tape into draws of everything that is reported."""

    def __init__(self, system: System, problem: Problem, series: Series) -> None:
        ends = slice(system.substeps - 1, len(problem.days), system.substeps)
        self.system, self.calendar, self.days = system, problem.calendar, problem.days[ends]
        self.future = jax.tree.map(lambda leaf: leaf[problem.fitted_steps : len(problem.days)], series.inputs)
        self.length = padded_length(len(self.days))
        self.series = pad(jax.tree.map(lambda leaf: leaf[ends], series), self.length)

    def draw(
        self, model: StateSpaceModel, theta: np.ndarray, tape: Tape, count: int, rng: np.random.Generator | None
    ) -> tuple[Arrays, dict]:
        """By variable (count, day, ...), and the data's distributions. Without ``rng``, outputs at the estimate."""
        finite = [np.isfinite(record).reshape(len(record), -1).all(axis=1) for record in tape.records.values()]
        self._require(np.all(finite, axis=0), "The filter broke down")
        start = jax.device_get(kernels.first_belief(self.system, model, theta))
        points = self.system.sample(start, tape.records, count, rng)
        if rng is not None and points.shape[1] < len(self.days):
            key = jax.random.key(rng.integers(2**31))
            later = kernels.forecast(self.system, model, theta, points[:, -1], self.future, key)
            points = np.concatenate([points, later], axis=1)
        points = np.pad(points, [(0, 0), (0, self.length - len(self.days)), (0, 0)], mode="edge")
        results = kernels.evaluate(self.system, model, theta, points, self.series)
        outputs, data, allowed = jax.tree.map(lambda leaf: np.asarray(leaf)[:, : len(self.days)], results)
        if rng is None:
            return outputs, data
        if not allowed.all():
            # A Gaussian reaches states that the model rules out, such as a negative count: cut those off, day by day.
            self._require(allowed.any(axis=0), "The filter left the states that the model allows")
            donors = np.argsort(~allowed, axis=0, kind="stable")
            donors = np.take_along_axis(donors, rng.integers(allowed.sum(axis=0), size=allowed.shape), axis=0)
            chosen = np.where(allowed, np.arange(count)[:, None], donors)
            outputs, data = jax.tree.map(lambda leaf: leaf[chosen, np.arange(len(self.days))], (outputs, data))
        return outputs | {name: predict(distribution, rng, axes=2) for name, distribution in data.items()}, data

    def _require(self, sound: np.ndarray, what: str) -> None:
        if not sound.all():
            raise InferenceError(f"{what} on {self.calendar.label(self.days[np.argmin(sound)])}. {_ADVICE}")


def _surprises(problem: Problem, surprise: np.ndarray) -> Iterator[Notice]:
    days = problem.days[: len(surprise)][surprise > _SURPRISING]
    observed = np.any([mask.reshape(len(mask), -1).any(axis=1) for mask in problem.series.mask.values()], axis=0)
    message = f"The data of {problem.calendar.labels(days)} lie over five standard deviations from the prediction."
    if len(days) > max(observed.sum() / 4, 3):
        yield Notice("lost-track", f"{message} The filter does not follow these data. {_ADVICE}", "unreliable")
    elif len(days):
        yield Notice("surprising-data", f"{message} Estimates for the days after them may be too sure.")
