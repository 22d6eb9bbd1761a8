"""What the reader of each format returns: the facts that a file states, before any channel is chosen."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.data.channel_types import Channel
from eegjax.data.clocks import Pause
from eegjax.data.recording import Source

Annotation = tuple[float, float, str]  # onset, duration, text


class SignalFile(NamedTuple):
    channels: tuple[Channel, ...]
    source: Callable[[Sequence[int]], Source]  # This opens the channels at the given positions.
    annotations: Callable[[], list[Annotation]] = list
    start: str | None = None  # the date and time of the first sample, with the UTC offset if the file has one
    # These are the pauses that the source and the annotations close up. A source's own gaps are not among them.
    pauses: tuple[Pause, ...] = ()
    person: str = ""  # what the header says about who was recorded
    other_files: tuple[Path, ...] = ()  # the files that hold the samples or the markers
