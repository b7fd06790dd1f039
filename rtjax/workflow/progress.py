"""Progress bars, on standard error and only in a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rtjax.contracts.components import Progress


def silent(task: str, done: int, total: int) -> None:
    """The ``Progress`` that shows nothing."""


@contextmanager
def progress_bars(wanted: bool | Progress) -> Iterator[Progress]:
    """A ``Progress`` with one bar for each task, and the time left. The user's own function is passed through."""
    if callable(wanted):
        yield wanted
    elif wanted and sys.stderr is not None and sys.stderr.isatty():
        yield from _rich_bars()
    else:
        yield silent


def _rich_bars() -> Iterator[Progress]:
    from rich import progress as rich
    from rich.console import Console

    bars = rich.Progress(
        rich.SpinnerColumn(),
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TaskProgressColumn("{task.completed:.0f}/{task.total:.0f}"),
        rich.TimeElapsedColumn(),
        rich.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        speed_estimate_period=600,
    )
    waiting = bars.add_task("Working (a first run compiles)", total=None)
    tasks: dict[str, rich.TaskID] = {}

    def show(task: str, done: int, total: int) -> None:
        if task not in tasks:
            bars.update(waiting, visible=False)
            tasks[task] = bars.add_task(task, total=total, completed=done)
        bars.update(tasks[task], completed=done, total=total)

    with bars:
        yield show
