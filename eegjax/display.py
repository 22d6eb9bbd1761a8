"""Progress for people: a bar in a terminal or a notebook, and plain lines when piped."""

import contextlib
import datetime
import html
import os
import sys
import textwrap
import time
from collections.abc import Iterator
from typing import Any, TextIO

from eegjax.errors import printable
from eegjax.progress import Progress

_SECONDS_BETWEEN_LINES = 15
_SECONDS_BETWEEN_DRAWINGS = 0.2
_LEAST_COLUMNS = 40


def columns(stream: TextIO) -> int | None:
    """Returns the width to wrap text at: $COLUMNS or the terminal's. A log or a pipe has none."""
    if os.environ.get("COLUMNS", "").isdigit():
        return max(int(os.environ["COLUMNS"]), _LEAST_COLUMNS)
    try:
        return max(os.get_terminal_size(stream.fileno()).columns or 80, _LEAST_COLUMNS)
    except (OSError, ValueError, AttributeError):
        return None


def write(text: str, stream: TextIO) -> None:
    """Prints `text`, wrapped only between words so that paths and flags stay whole."""
    lines, width = printable(text).split("\n"), columns(stream)
    if width:
        wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
        lines = [wrapper.fill(line) for line in lines]
    print("\n".join(lines), file=stream, flush=True)


class Display(Progress):
    """Estimates the time left, and prints a line now and then. Subclasses draw a bar instead."""

    def __init__(self, *, say_to_stdout: bool = False) -> None:
        self.task: str | None = None
        self._say_to_stdout = say_to_stdout
        self._first = (0.0, 0.0)  # the time and the work done when the pace was first known
        self._updates = 0
        self._shown = 0.0

    def say(self, message: str) -> None:
        write(message, sys.stdout if self._say_to_stdout else sys.stderr)

    def update(self, task: str, done: float, total: float) -> None:
        now = time.monotonic()
        if task != self.task:
            self.close()
            self.task, self._updates, self._shown = task, 0, now
        # The first update includes compiling, so the pace is measured from its end.
        if self._updates < 2:
            self._first = (now, done)
        self._updates += 1
        left = ""
        if done > self._first[1]:
            seconds = (total - done) * (now - self._first[0]) / (done - self._first[1])
            left = f"{datetime.timedelta(seconds=round(seconds))} left"
        self._show(task, done / (total or 1), left)
        if done >= total:
            self.close()

    def close(self) -> None:
        self.task = None

    def _show(self, task: str, fraction: float, left: str) -> None:
        if time.monotonic() - self._shown >= _SECONDS_BETWEEN_LINES or (task == "Training" and self._updates == 3):
            print(f"{task}: {fraction:.0%}, {left or 'starting'}", file=sys.stderr, flush=True)
            self._shown = time.monotonic()


class _Terminal(Display):
    _bar: Any = None

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None
        super().close()

    def _show(self, task: str, fraction: float, left: str) -> None:
        import rich.console
        import rich.progress

        if self._bar is None:
            self._bar = rich.progress.Progress(
                *("{task.description}", rich.progress.BarColumn(), "{task.percentage:3.0f}%", "{task.fields[left]}"),
                console=rich.console.Console(stderr=True),
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )
            self._bar.add_task(task, total=1, left="")
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=fraction, left=left)


class _Notebook(Display):
    """Redraws one output in place, which needs no widget extension."""

    _handle: Any = None

    def close(self) -> None:
        self._handle = None
        super().close()

    def _show(self, task: str, fraction: float, left: str) -> None:
        from IPython.display import display as show

        if self._handle and fraction < 1 and time.monotonic() - self._shown < _SECONDS_BETWEEN_DRAWINGS:
            return
        self._shown, text = time.monotonic(), f"{fraction:.0%} {left if fraction < 1 else ''}".strip()
        bar = f'{html.escape(task)} <progress value="{fraction:.3f}"></progress> {text}'
        forms = {"text/html": bar, "text/plain": f"{task}: {text}"}
        if self._handle:
            self._handle.update(forms, raw=True)
        else:
            self._handle = show(forms, raw=True, display_id=True)


@contextlib.contextmanager
def display(*, say_to_stdout: bool = False) -> Iterator[Display]:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        shown: Display = _Notebook(say_to_stdout=True)
    else:
        shown = (_Terminal if sys.stderr.isatty() else Display)(say_to_stdout=say_to_stdout)
    with contextlib.closing(shown):
        yield shown
