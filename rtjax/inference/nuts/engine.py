"""Runs the chains side by side, and checks that they agree."""

import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import Notice
from rtjax.inference import convergence, parallel
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.nuts.sampler import Sampler
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem

_CHUNK = 25  # draws between two looks at the progress bar and at Ctrl-C


@dataclass(frozen=True, kw_only=True)
class NUTS(Settings):
    """Exact inference for models driven by continuous noise: the reference for ``laplace``."""

    chains: Annotated[int, Field(ge=2, le=64)] = setting(4, help="Chains, run on as many cores as there are.")
    warmup: Annotated[int, Field(ge=50)] = setting(200, help="Draws of each chain that tune it and are discarded.")
    draws: Annotated[int, Field(ge=20)] = setting(500, help="Draws kept from each chain.")
    acceptance: Annotated[float, Field(ge=0.5, lt=1)] = setting(0.85, help="Raise it if there are divergences.")

    def run(self, problem: Problem, run: Run) -> Posterior:
        rng = np.random.default_rng(run.seed)
        with jax.enable_x64(True):
            sampler = Sampler.of(Conditional.of(problem), rng)
            (parameters, outputs, observed), statistics = self._sample(sampler, run)
            predicted = {name: predict(distribution, rng) for name, distribution in observed.items()}
        shown = {name: draws for name, draws in parameters.items() if not name.startswith("_")}
        states = [draws[:, :, : problem.fitted_steps : 3] for draws in outputs.values()]
        advice = "Run longer, for example with --set engine.draws=2000 --set engine.warmup=500."
        found, table, notices = convergence.assess(shown, states, advice)
        return problem.posterior(
            outputs | predicted,
            parameters=parameters,
            scored=scored(problem, observed),
            sample_stats=statistics,
            diagnostics=found | {"divergences": int(statistics["diverging"].sum())},
            tables={"convergence": table},
            notices=(*notices, *about_divergences(statistics["diverging"])),
            evidence="nuts does not estimate the evidence; fit with laplace or pmmh for that",
        )

    def _sample(self, sampler: Sampler, run: Run) -> tuple[Any, dict[str, np.ndarray]]:
        """Chains run in threads: trajectories differ in length, so under ``vmap`` each would wait for the rest."""
        rngs = [np.random.default_rng([run.seed, index]) for index in range(self.chains)]
        chains = [sampler.chain(rng, self.warmup, self.acceptance) for rng in rngs]
        drawn: list[list] = [[] for _ in chains]
        total, compiling = self.warmup + self.draws, threading.Lock()

        def extend(index: int) -> None:
            if not drawn[index]:
                with compiling:  # or each chain would compile every kernel for its first draw
                    drawn[index].append(next(chains[index]))
            drawn[index] += itertools.islice(chains[index], min(_CHUNK, total - len(drawn[index])))

        while len(drawn[0]) < total:
            list(parallel.spread(extend, range(self.chains)))
            run.progress("NUTS", self.chains * len(drawn[0]), self.chains * total)
        stacked = [jax.tree.map(lambda *draws: np.stack(draws), *chain[self.warmup :]) for chain in drawn]
        return jax.tree.map(lambda *each: np.stack(each), *stacked)


def about_divergences(divergent: np.ndarray) -> Iterator[Notice]:
    if share := divergent.mean():
        message = (
            f"{divergent.sum()} of {divergent.size} draws diverged, so part of the posterior may be missed. "
            "Try --set engine.acceptance=0.97."
        )
        yield Notice("divergences", message, "unreliable" if share > 0.05 else "warning" if share > 0.005 else "note")
