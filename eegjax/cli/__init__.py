"""The `eegjax` command. Each subcommand imports what it needs only when it runs, so that --help is quick."""

import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from eegjax.cli.arguments import parse
from eegjax.cli.console import FAILED, INTERRUPTED, MISTAKE, complain
from eegjax.display import write
from eegjax.errors import CodeError, DataWarning, HostLostError, UserError


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command. Returns the exit code: 0, `FAILED` if part of the work failed, `MISTAKE` or `INTERRUPTED`."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        _show_warnings_once()
        try:
            arguments = parse(sys.argv[1:] if argv is None else argv)
            return importlib.import_module(f"eegjax.cli.{arguments.command}").main(arguments)
        except UserError as error:
            if isinstance(error, CodeError):
                _show_own_frames(error.__cause__)
            return complain(str(error), MISTAKE)
        except HostLostError as error:
            return complain(str(error), FAILED)
        except KeyboardInterrupt as interrupt:
            return complain(str(interrupt) or "Stopped.", INTERRUPTED)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            message = f"{where}{error.strerror or error}. Finished work is kept; mend this and run the command again."
            wrong_path = isinstance(error, FileNotFoundError | FileExistsError | NotADirectoryError | IsADirectoryError)
            return complain(message, MISTAKE if wrong_path or isinstance(error, PermissionError) else FAILED)


def _show_own_frames(error: BaseException | None) -> None:
    """Prints the part of a traceback that lies in the user's own files."""
    from eegjax.usercode.names import is_own_file

    package = Path(__file__).parent.parent
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__ if error else None)
        if Path(frame.filename).is_file()
        and is_own_file(frame.filename)
        and package not in Path(frame.filename).parents
    ]
    if frames:
        print("In your code:", "".join(traceback.format_list(frames)), sep="\n", end="", file=sys.stderr)


def _show_warnings_once() -> None:
    """Prints each distinct `DataWarning` once, as a plain line."""
    shown = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: object, **options: object) -> None:
        if category is not DataWarning:
            usual(message, category, *where, **options)  # type: ignore[arg-type]
        elif str(message) not in shown:
            shown.add(str(message))
            write(f"warning: {message}", sys.stderr)

    warnings.simplefilter("always", DataWarning)
    warnings.showwarning = show
