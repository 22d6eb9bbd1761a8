"""What eegjax raises and warns when the input, not the program, is at fault."""

import difflib
import warnings
from collections.abc import Iterable


class UserError(ValueError):
    """A mistake in a file, key or flag. The message names it, the cause and the remedy."""


class DataUnavailableError(UserError):
    """A public data set is neither on disk nor reachable."""


class FolderTakenError(UserError):
    """A work folder holds another run, or is being written by one."""


class CodeError(UserError):
    """The user's own code raised `__cause__`, whose frames are worth showing."""


class HostLostError(RuntimeError):
    """Another process of the job stopped before its share was done."""


class DataWarning(UserWarning):
    """Input was usable, but not quite what it claimed or what was expected."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or nothing."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.7)
    return f" Did you mean {close[0]}?" if close else ""


def some(names: Iterable[object], limit: int = 8) -> str:
    """Lists names in a message without flooding it."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def counted(count: int, noun: str) -> str:
    """`count` and a regular noun that agrees with it."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """Without control characters, which a name in a file could use to steer the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)
