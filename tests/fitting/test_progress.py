"""Progress where there is no terminal."""

import io
import queue
import re
import sys
import threading

from rtjax.workflow import progress


class Log(io.TextIOBase):
    def __init__(self):
        self.lines = queue.Queue()

    def write(self, text):
        self.lines.put(text)

    def wait_for(self, words):
        return next(line for _ in range(10_000) if words in (line := self.lines.get(timeout=120)))


def test_a_log_gets_plain_lines_even_while_nothing_calls_back(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Log())
    monkeypatch.setattr(progress, "_LATEST", 0.01)
    with progress.progress_bars(True) as show:
        log.wait_for("Working")
        show("Fitting", 3, 8)
        assert re.fullmatch(r"\[0:\d\d:\d\d\] Fitting: 3 of 8\n", log.wait_for("Fitting"))
    for thread in threading.enumerate():
        if thread.name == "rtjax-progress":
            thread.join(120)
            assert not thread.is_alive()


def test_short_work_and_work_without_progress_print_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Log())
    with progress.progress_bars(True) as show:
        show("Fitting", 1, 1)
    with progress.progress_bars(False) as show:
        assert show is progress.silent and log.lines.empty()
