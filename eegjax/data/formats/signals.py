"""A file as its format's reader gives it, before any channel is chosen."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from eegjax.data.recording import Source

Annotation = tuple[float, float, str]  # onset, duration, text


class SignalFile(NamedTuple):
    labels: tuple[str, ...]
    unwanted: Mapping[str, str]  # channels that the file itself shows not to be good EEG, and why
    # The source with these labels, or with all; at this rate, or at its own.
    source: Callable[[Sequence[str] | None, float | None], Source]
    annotations: Callable[[], list[Annotation]] = list
