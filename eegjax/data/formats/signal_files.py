"""Opening a recording in any supported format, with either the channels that are asked for or all its EEG channels."""

import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from eegjax.data import bids, clocks, fields
from eegjax.data.channel_types import Channel, labels_of, typed
from eegjax.data.channels import Channels, find_derivations, good_channels, require_derivations, wanted_channels
from eegjax.data.electrodes import is_placeholder
from eegjax.data.folders import Folders
from eegjax.data.formats import edf, mne_formats, pauses, text_signal
from eegjax.data.formats.signals import Annotation, SignalFile
from eegjax.data.recording import Source, file_stamp
from eegjax.errors import UserError, short_list, warn

_Result = TypeVar("_Result")
_SPLICES = ("boundary", "BAD boundary", "EDGE boundary")  # EEGLAB and MNE put these where they cut or join signals.


class OpenedFile:
    """A file whose header and sidecars have been read. Reading from it fails if it has changed since.

    Attributes:
        channels: All its channels, each with its type.
        pauses: The pauses that the file closes up, and that its sources have as gaps.
        person: What its header says about who was recorded.
    """

    def __init__(self, path: Path, text_fs: float | None = None, folders: Folders | None = None):
        self.path = path = mne_formats.header_of(path) or path
        self.folders = folders or Folders()
        self._states = {path: _state(path)}
        self._file = _open(path, text_fs)
        self._states |= {file: _state(file) for file in self._file.other_files if file != path}
        self._stamp = self._unchanged(lambda: " ".join(map(file_stamp, self._states)))
        self._scale = 1.0
        self.pauses = self._file.pauses
        self.person = self._file.person

        stated = self._file.channels
        self._positions = [index for index, channel in enumerate(stated) if not is_placeholder(channel.label)]
        self._positions = self._positions or list(range(len(stated)))
        self.channels = typed(bids.with_sidecar(path, [stated[index] for index in self._positions], self.folders))

    @property
    def good(self) -> tuple[Channel, ...]:
        """The channels that are read unless others are asked for."""
        return good_channels(self.channels)

    @property
    def eeg(self) -> tuple[str, ...]:
        """The labels of the good channels."""
        return labels_of(self.good)

    @property
    def has_eeg(self) -> bool:
        return any(channel.is_good for channel in self.channels)

    @property
    def left_out(self) -> dict[str, str]:
        """The labels of the other channels, each with the reason."""
        eeg = set(self.eeg)
        return {channel.label: channel.why_left_out for channel in self.channels if channel.label not in eeg}

    @functools.cached_property
    def start(self) -> str | None:
        """The date and time of the first sample, from a BIDS scans file or else the header. It may have an offset."""
        return bids.acquisition_time(self.path, self.folders) or self._file.start

    @property
    def header_start(self) -> str | None:
        return self._file.start

    @property
    def start_on_the_wall(self) -> str | None:
        """The start that times of day count from. A true date in the header is preferred, because it is local."""
        return self._file.start if clocks.clock_of(self._file.start) else self.start

    @property
    def clock_lost_at(self) -> float:
        """The first second at which the file was spliced without saying how much time passed, or infinity."""
        return min((onset for onset, _, text in self.annotations() if text in _SPLICES and onset > 0), default=math.inf)

    @functools.cached_property
    def whole(self) -> Source:
        """All good channels at the file's own rate. It gives no warnings, since `source` does."""
        with warnings.catch_warnings(action="ignore"):
            return self.source(self.good)

    def corrected(self, channels: Sequence[Channel], *, scale: float, start: str | None) -> "OpenedFile":
        """Returns the file with other facts: a channel in place of each of its own, a factor and a start."""
        other = copy.copy(self)
        vars(other).pop("whole", None)
        vars(other).update(channels=tuple(channels), _scale=scale, start=start)
        return other

    def source(self, channels: str | Channels | None = None, fs: float | None = None) -> Source:
        """Opens `channels` at the rate `fs`. The default is the good EEG channels, with any that repeat a label."""
        if channels is None:
            if left_out := self.left_out:
                warn(f"{self.path}: left out: {short_list(f'{label} ({why})' for label, why in left_out.items())}.")
            good = set(self.good)
            return self._open_at(index for index, each in enumerate(self.channels) if each in good).converted(fs=fs)
        wanted = wanted_channels(channels)
        # The wanted channels are derived from good ones, even where a bad one would give a shorter way.
        available = self.good if all(find_derivations(self.good, wanted)) else self.channels
        derivations = require_derivations(str(self.path), available, wanted)
        used = sorted({index for derivation in derivations for index, _ in derivation})
        source = self._open_at(self.channels.index(available[index]) for index in used)
        if bad := [available[index].label for index in used if available[index].bad]:
            warn(f"{self.path}: the channels asked for need {short_list(bad)}, although that is marked bad.")
        derivations = [tuple((used.index(index), sign) for index, sign in derivation) for derivation in derivations]
        return source.derived(wanted, derivations).converted(fs=fs)

    def annotations(self) -> list[Annotation]:
        return [
            (*clocks.span_with_pauses(onset, duration, self.pauses), text)
            for onset, duration, text in self._unchanged(self._file.annotations)
        ]

    def _open_at(self, indices: Iterable[int]) -> Source:
        indices = list(indices)
        channels = [self.channels[index] for index in indices]
        stated = self._unchanged(self._file.source, [self._positions[index] for index in indices])

        def read(start: int, stop: int) -> np.ndarray:
            signal = self._unchanged(stated.read, start, stop)
            return signal if self._scale == 1 else signal * np.float32(self._scale)

        source = dataclasses.replace(
            stated,
            channels=labels_of(channels),
            channel_types={channel.label: channel.type for channel in channels},
            read=read,
            start_time=fields.start_time(stated.name, self.start),
            clock=clocks.clock_of(self.start),
            stamp=f"{self._stamp} {self._scale} {list(zip(indices, channels))}",
        )
        return pauses.with_gaps(source, self.pauses)

    def _unchanged(self, read: Callable[..., _Result], *arguments: Any) -> _Result:
        """Returns `read(*arguments)`. A change to a file is the error that is raised, whatever else it led to."""
        try:
            return read(*arguments)
        finally:
            for file, state in self._states.items():
                if (now := _state(file)) != state:
                    what = "changed" if now else "vanished"
                    raise UserError(f"{file} {what} while it was being read. Try again when nothing writes to it.")


def _state(path: Path) -> tuple[int, int, int] | None:
    """Returns numbers that change when a file is written to or replaced, or None if there is no such file."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def open_recording(path: Path, channels: str | Channels | None = None, fs: float | None = None) -> Source:
    """Opens a recording without its labels, and resamples it to `fs`. For a text file, `fs` states its rate."""
    return dataclasses.replace(OpenedFile(path, fs).source(channels, fs), subject=bids.subject_of(path))


def is_text(path: Path) -> bool:
    return path.suffix.lower() in text_signal.SUFFIXES and not mne_formats.header_of(path)


def is_binary_recording(path: Path) -> bool:
    return path.suffix.lower() in edf.SUFFIXES or mne_formats.is_recording(path)


def without_suffix(path: Path) -> Path:
    return path.with_name(path.name[: len(path.name) - len(mne_formats.suffix_of(path))])


def check_link(path: Path) -> None:
    """Refuses a symbolic link whose target is missing."""
    if path.is_symlink() and not path.exists():
        raise BrokenLinkError(
            f"{path} is a link to {path.readlink()}, which is missing. In a DataLad data set, `datalad get` fetches it."
        )


class BrokenLinkError(UserError):
    """A symbolic link leads nowhere."""


def _open(path: Path, text_fs: float | None) -> SignalFile:
    check_link(path)
    if not path.is_file():
        raise UserError(f"{path} is a folder, not a recording." if path.is_dir() else f"There is no file {path}.")
    if is_text(path):
        return text_signal.open_text(path, text_fs)
    if mne_formats.suffix_of(path) not in mne_formats.FORMATS:
        return edf.open_edf(path)
    try:
        return mne_formats.open_mne(path)
    except FileNotFoundError as error:
        check_link(Path(error.filename))
        raise
