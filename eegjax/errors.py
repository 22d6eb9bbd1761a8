"""The errors and warnings for bad input, and helpers for writing their messages."""

import difflib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class UserError(ValueError):
    """A mistake in a file, config key or flag.

    The message names the file or key, the cause and the remedy. The command line prints it without a traceback and
    exits with code 2.

    Example:
        >>> issubclass(UserError, ValueError)
        True
    """


class DataUnavailableError(UserError):
    """A public data set is neither on disk nor reachable."""


class FolderTakenError(UserError):
    """A work folder holds another run, or is being written by one."""


class CodeError(UserError):
    """The user's own code raised an exception, which is this error's `__cause__`."""


class HostLostError(RuntimeError):
    """Another process of the job stopped before it had finished its folds."""


class DataWarning(UserWarning):
    """A warning that the input was usable, but that a part of it was skipped, repaired or had no effect.

    To make these warnings fatal, call `warnings.simplefilter("error", eegjax.DataWarning)`.
    """


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def check_number(
    name: str,
    value: Any,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
    kind: Any = numbers.Real,
) -> None:
    """Raises an error unless the argument `name` is a finite number of this kind within the given bounds."""
    if isinstance(value, kind) and math.isfinite(value) and least <= value <= most and value > above:
        return
    bounds = {"at least": least, "above": above, "at most": most}
    limits = " and ".join(f"{words} {bound:,}" for words, bound in bounds.items() if math.isfinite(bound))
    noun = "a whole number" if kind is numbers.Integral else "a number"
    raise UserError(f"{name} is {value!r}, but must be {noun} that is {limits}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raises an error unless the argument `name` is one of `choices`."""
    if not (isinstance(value, str) and value in choices):
        raise UserError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Returns a sentence that suggests the choice closest to `word`, or "" if none is close."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.7)
    return f" Did you mean {close[0]}?" if close else ""


def short_list(names: Iterable[object], limit: int = 8) -> str:
    """Joins the first `limit` names with commas, and says how many more there are."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def count_of(count: int, noun: str) -> str:
    """Returns a count with its noun in the singular or plural, such as "3 folds"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """Replaces control characters, with which a name in a file could otherwise steer the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)
