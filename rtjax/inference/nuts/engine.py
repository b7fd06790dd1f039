"""Runs the chains side by side, and checks that they agree."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Annotated

import jax
import numpy as np
from pydantic import Field

from rtjax.errors import Notice
from rtjax.inference import arviz_calls
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.nuts import kernel
from rtjax.inference.nuts.sampler import Sampler
from rtjax.posterior import Posterior
from rtjax.protocols import Run
from rtjax.settings import Settings, setting
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem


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
            positions, statistics = self._sample(sampler, run)
            parameters, outputs, observed = jax.device_get(kernel.unfold_all(sampler.target, positions))
            predicted = {name: predict(distribution, rng) for name, distribution in observed.items()}
        watched = [*parameters.values(), *(x[:, :, : problem.fitted_steps : 3] for x in outputs.values())]
        diagnostics, notices = _check(np.concatenate([x.reshape(*x.shape[:2], -1) for x in watched], 2), statistics)
        return problem.posterior(
            outputs | predicted,
            parameters=parameters,
            sample_stats=statistics,
            diagnostics=diagnostics,
            notices=notices,
            evidence="nuts does not estimate the evidence; fit with laplace or pmmh for that",
        )

    def _sample(self, sampler: Sampler, run: Run) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Chains run in threads: trajectories differ in length, so under ``vmap`` each would wait for the rest."""
        done, stopped, devices = [0] * self.chains, threading.Event(), jax.devices()
        if jax.config.jax_default_device is not None:
            devices = jax.devices(getattr(jax.config.jax_default_device, "platform", jax.config.jax_default_device))

        def one(index: int) -> list:
            kept = []
            with jax.enable_x64(True), jax.default_device(devices[index % len(devices)]):
                for draw in sampler.chain(np.random.default_rng([run.seed, index]), self.warmup, self.acceptance):
                    done[index] += 1
                    if done[index] > self.warmup:
                        kept.append(draw)
                    if len(kept) == self.draws or stopped.is_set():
                        break
            return kept

        with ThreadPoolExecutor(min(self.chains, max(os.cpu_count() or 1, len(devices)))) as pool:
            try:
                futures = [pool.submit(one, 0)]
                while True:
                    if len(futures) == 1 and (done[0] or futures[0].done()):  # compiled now, and only once
                        futures += [pool.submit(one, index) for index in range(1, self.chains)]
                    pending = wait(futures, timeout=0.2).not_done
                    run.progress("NUTS", sum(done), self.chains * (self.warmup + self.draws))
                    if len(futures) > 1 and not pending:
                        break
            finally:
                stopped.set()
        chains = [jax.tree.map(lambda *draws: np.stack(draws), *future.result()) for future in futures]
        return jax.tree.map(lambda *each: np.stack(each), *chains)


def _check(watched: np.ndarray, statistics: dict[str, np.ndarray]) -> tuple[dict[str, float], tuple[Notice, ...]]:
    watched = watched[:, :, np.ptp(watched, axis=(0, 1)) > 0]
    rhat = float(np.nan_to_num(arviz_calls.rhat(watched), nan=99.0).max())
    bulk, tail = (float(np.nanmin(arviz_calls.ess(watched, method))) for method in ("bulk", "tail"))
    divergent = statistics["diverging"]
    diagnostics = {"rhat": rhat, "ess_bulk": bulk, "ess_tail": tail, "divergences": int(divergent.sum())}
    longer = "Run longer, for example with --set engine.draws=3000 --set engine.warmup=1000."
    notices = []
    if rhat > 1.05 or bulk < 50:
        message = f"The chains have not converged (R-hat {rhat:.2f}, effective sample size {bulk:.0f}). {longer}"
        notices.append(Notice("not-converged", message, "unreliable"))
    elif rhat > 1.02 or min(bulk, tail) < 200:
        message = f"Some intervals are imprecise (R-hat {rhat:.2f}, effective sample size {min(bulk, tail):.0f})."
        notices.append(Notice("few-draws", f"{message} {longer}"))
    if divergent.any():
        message = (
            f"{divergent.sum()} of {divergent.size} draws diverged, so part of the posterior may be missed. "
            "Try --set engine.acceptance=0.97."
        )
        share = divergent.mean()
        notices.append(
            Notice("divergences", message, "unreliable" if share > 0.05 else "warning" if share > 0.005 else "note")
        )
    return diagnostics, tuple(notices)
