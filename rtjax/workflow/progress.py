"""Progress on standard error: bars in a terminal, and a plain line now and then in a pipe or a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rtjax.contracts.components import Progress

_WAITING = "Working (a first run compiles)"
_SOONEST, _LATEST = 30.0, 300.0  # seconds between plain lines: a tenth of the time so far, within these


def silent(task: str, done: int, total: int) -> None:
    """The ``Progress`` that shows nothing."""


@contextmanager
def progress_bars(wanted: bool | Progress) -> Iterator[Progress]:
    """A ``Progress`` with one bar for each task, and the time left. The user's own function is passed through."""
    if callable(wanted):
        yield wanted
    elif not wanted or sys.stderr is None or type(sys.stderr).__module__.startswith("ipykernel"):
        yield silent  # a notebook would keep the lines, and show them as warnings
    elif sys.stderr.isatty():
        yield from _rich_bars()
    else:
        yield from _plain_lines()


def _plain_lines() -> Iterator[Progress]:
    """A thread writes them, since nothing calls back while JAX compiles or the workers are busy."""
    started, stream, ended, state = time.monotonic(), sys.stderr, threading.Event(), _WAITING

    def show(task: str, done: int, total: int) -> None:
        nonlocal state
        state = f"{task}: {done} of {total}"

    def write() -> None:
        with suppress(OSError, ValueError):  # a closed pipe must not cost the work
            while not ended.wait(min(max((time.monotonic() - started) / 10, _SOONEST), _LATEST)):
                minutes, seconds = divmod(int(time.monotonic() - started), 60)
                stream.write(f"[{minutes // 60}:{minutes % 60:02}:{seconds:02}] {state}\n")
                stream.flush()

    thread = threading.Thread(target=write, name="rtjax-progress", daemon=True)
    thread.start()
    try:
        yield show
    finally:
        ended.set()
        thread.join(1)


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
    waiting = bars.add_task(_WAITING, total=None)
    tasks: dict[str, rich.TaskID] = {}

    def show(task: str, done: int, total: int) -> None:
        if task not in tasks:
            bars.update(waiting, visible=False)
            tasks[task] = bars.add_task(task, total=total, completed=done)
        bars.update(tasks[task], completed=done, total=total)

    with bars:
        yield show
