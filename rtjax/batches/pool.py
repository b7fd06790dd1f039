"""A pooled fit as jobs. Each region's work is one, so batches and backtests can run it on Dask."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from rtjax.batches.execution import Failure, attempt, run_all
from rtjax.contracts.arguments import Scheduler
from rtjax.contracts.components import Progress
from rtjax.contracts.posterior import Posterior
from rtjax.core import devices, registry
from rtjax.data.series import late_reports
from rtjax.errors import InputError, Notice, first_few
from rtjax.pooling import regions as single
from rtjax.pooling.expectation_propagation import Job, propagate
from rtjax.pooling.forecasting import learned_outlooks
from rtjax.pooling.messages import Message, message_of
from rtjax.pooling.overview import overview
from rtjax.pooling.region_fit import Approximate, Task, fit_region
from rtjax.pooling.regions import Region
from rtjax.pooling.sampler import Mixing
from rtjax.pooling.total import Summand, sum_of_the_others
from rtjax.workflow.result import Fit

Result = TypeVar("Result")


@dataclass
class Pool(Generic[Result]):
    """Iterate over ``results`` first. After that ``whole`` has the total and the shared path, if any region was fitted.

    ``deliver`` turns a region's name and fit into what is wanted of it, on the worker that made the fit.
    """

    regions: Sequence[Region]
    deliver: Callable[[str, Fit], Result]
    seed: int
    client: Scheduler = None
    show: Progress = lambda task, done, total: None
    whole: Fit | None = field(default=None, init=False)

    def results(self) -> Iterator[tuple[str, Result | Failure]]:
        """Each region's, as it comes. One that fails is left out, and does not stop the others."""
        started, cpu, self.rng = time.perf_counter(), time.process_time(), np.random.default_rng(self.seed)
        self.failures: dict[str, Failure] = {}
        self._prepare()
        if not self.regions:
            yield from self.failures.items()
            return
        exact = registry.name_of(self.regions[0].plan.engine) == "nuts"
        given = self._exact() if exact else self._approximate()
        yield from self.failures.items()
        if not given:
            return
        unheard = [name for name, own in given.items() if isinstance(own, Approximate) and not own.message.trusted]
        outlooks = learned_outlooks(self.regions, self.hierarchy, self.draws, self.rng)

        def tasks() -> Iterator[tuple[str, Task]]:
            for region in (region for region in self.regions if region.name in given):
                own, outlook = given.pop(region.name), outlooks.get(region.name, {})
                yield region.name, Task(region, self.hierarchy, own, outlook, tuple(self._about(region, own)))

        parts, unreliable = _Sum([name for name in given if name != self.aggregate]), []
        for name, result in self._each("Fitting", partial(_delivered, self.deliver), tasks(), len(given)):
            if isinstance(result, Failure):
                self.failures[name] = result
            elif result[1] is None:
                unreliable.append(name)
            parts.add(name, None if isinstance(result, Failure) else result[1])
            yield name, result if isinstance(result, Failure) else result[0]
        if parts.total is not None:
            timings = {"fit": time.perf_counter() - started, "fit_cpu": time.process_time() - cpu}
            notices = _about_total({*self.failures, *unreliable} - {self.aggregate}, {*unheard} - {self.aggregate})
            latest = max(self.regions, key=lambda region: region.observations.last_day)
            self.whole = overview(
                latest, self.hierarchy, parts.total, self.draws, self.checks, (*self.notices, *notices), timings
            )

    def _prepare(self) -> None:
        """Set aside the regions that cannot be bound, so that they shape nothing; give the rest one last day."""
        last_day = max(region.observations.last_day for region in self.regions)
        for region in self.regions:
            if isinstance(refusal := attempt(partial(single.check_region, last_day=last_day), region), Failure):
                self.failures[region.name] = refusal
        end = max(region.observations.last_day + region.plan.horizon for region in self.regions)
        self.regions = [
            region._replace(plan=replace(region.plan, horizon=end - region.observations.last_day))
            for region in sorted(self.regions, key=lambda region: region.name)
            if region.name not in self.failures
        ]
        if self.regions:
            pairs = zip(self.regions, late_reports.learned([one.observations for one in self.regions]), strict=True)
            self.regions = [region._replace(observations=own) for region, own in pairs]
            self.hierarchy, self.aggregate = single.hierarchy_of(self.regions), sum_of_the_others(self.regions)

    def _approximate(self) -> dict[str, Approximate | Posterior]:
        with devices.using(self.regions[0].plan.device):
            propagated = propagate(self.regions, self.hierarchy, self.aggregate, self._messages, self.rng)
        self.draws, found, self.checks, self.notices = propagated
        return dict(found)

    def _messages(self, jobs: list[Job]) -> dict[str, Message]:
        """A region that has an earlier message keeps it if the new one fails."""
        earlier, found = {job[0].name: job[-1] for job in jobs}, {}
        for name, message in self._each("Pooling", message_of, [(job[0].name, job) for job in jobs], len(jobs)):
            if not isinstance(message, Failure):
                found[name] = message
            elif earlier[name] is None:
                self.failures[name] = message
        return found

    def _exact(self) -> dict[str, Approximate | Posterior]:
        from rtjax.pooling.program import exact_draws

        if self.aggregate is not None:
            raise InputError(f"{self.aggregate!r} is the sum of the other series. Leave it out, or use laplace.")
        self.draws, posteriors = exact_draws(self.regions, self.hierarchy)
        mixing = Mixing.of(
            self.draws["scores"].reshape(self.regions[0].plan.engine.chains, -1, len(self.hierarchy.names))
        )
        self.checks, self.notices = mixing.named(), ()
        return {region.name: posterior for region, posterior in zip(self.regions, posteriors, strict=True)}

    def _each(self, task: str, function: Callable[[Any], Any], jobs: Iterable[Any], count: int) -> Iterator[Any]:
        self.show(task, 0, count)
        for done, result in enumerate(run_all(function, jobs, scheduler=self.client), 1):
            yield result
            self.show(task, done, count)

    def _about(self, region: Region, given: Approximate | Posterior) -> Iterator[Notice]:
        message: Message | None = given.message if isinstance(given, Approximate) else None
        yield from self.notices if region.name != self.aggregate else ()
        if region.name == self.aggregate:
            text = "This series is the sum of the others, so it was fitted by itself, and is not in their total."
            yield Notice("pool-aggregate", text, "note")
        elif message is not None and not message.trusted:
            text = "The normal approximation is poor for this region. It borrows from the others, and lends nothing."
            yield Notice("pool-unheard", text)
        if region.plan.model.window is None and region.observations.first_day < self.hierarchy.first_day:
            text = f"Only the last {single.WINDOW} days were fitted. To fit more or fewer, set window."
            yield Notice("pool-window", text, "note")
        if unused := single.unused_roles(region):
            yield Notice(
                "unused-column", f"--pool does not use {' or '.join(unused)}. A fit of one series does.", "note"
            )


class _Sum:
    """Adds the parts in one order, whenever they come, so that the total does not depend on the workers."""

    def __init__(self, names: Sequence[str]) -> None:
        self.due, self.waiting = list(reversed(names)), dict[str, Summand | None]()
        self.total: Summand | None = None

    def add(self, name: str, part: Summand | None) -> None:
        self.waiting[name] = part
        while self.due and self.due[-1] in self.waiting:
            if (own := self.waiting.pop(self.due.pop())) is not None:
                self.total = own if self.total is None else self.total.plus(own)


def _delivered(deliver: Callable[[str, Fit], Result], task: Task) -> tuple[Result, Summand | None]:
    fit, part = fit_region(task)
    failed = any(notice.level == "unreliable" and notice.code != "pool-not-converged" for notice in fit.notices)
    return deliver(task.region.name, fit), None if failed else part


def _about_total(left_out: set[str], unheard: set[str]) -> Iterator[Notice]:
    if left_out:
        text = f"The total lacks the regions whose fits failed or are unreliable: {first_few(sorted(left_out))}."
        yield Notice("regions-left-out", text)
    if unheard:
        text = "The shared path and effects were learned without the regions whose normal approximation is poor"
        yield Notice("pool-unheard", f"{text}: {first_few(sorted(unheard))}.")
