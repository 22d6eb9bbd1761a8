"""The output of commands: lines, tables, error messages and progress."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

from eegjax.display import Display, columns, display, write
from eegjax.errors import printable
from eegjax.reporting.table import Table

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130


def say(text: str = "") -> None:
    write(text, sys.stdout)


def complain(message: str, code: int) -> int:
    """Prints an error message, and returns the exit code."""
    write(f"eegjax: {message}", sys.stderr)
    return code


def show(table: Table) -> None:
    import rich.box
    import rich.console
    import rich.table
    from rich.text import Text

    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(table.header):
        drawn.add_column(Text(printable(heading)), justify="right" if index else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    say(f"\n{table.title}")
    rich.console.Console(width=columns(sys.stdout) or 400).print(drawn)
    if table.note:
        say(table.note)


@contextlib.contextmanager
def terminal() -> Iterator[Display]:
    """Shows progress. During training, a first Ctrl-C or SIGTERM waits for a checkpoint, and a second stops at once."""

    def stop(number: int, frame: object) -> None:
        at_once = progress.stop_requested or not (progress.has_unsaved_work or progress.task == "Training")
        progress.stop_requested = True
        if at_once:
            raise KeyboardInterrupt

    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    with display(say_to_stdout=True) as progress:
        before = {number: signal.signal(number, stop) for number in signals}
        try:
            yield progress
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
