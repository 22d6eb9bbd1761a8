"""What the reader of each format returns: a file whose channels have not been chosen yet."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from eegjax.data.recording import Source

Annotation = tuple[float, float, str]  # onset, duration, text


class SignalFile(NamedTuple):
    labels: tuple[str, ...]
    unwanted: Mapping[str, str]  # the channels that the file marks as not good EEG, each with the reason
    # This opens the given channels at the given rate. None stands for all channels, or the file's own rate.
    source: Callable[[Sequence[str] | None, float | None], Source]
    annotations: Callable[[], list[Annotation]] = list
