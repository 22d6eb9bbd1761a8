"""Opening a recording in any supported format, with either the channels that are asked for or all its EEG channels."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

from eegjax.data import bids
from eegjax.data.channels import channel_names, find_derivations
from eegjax.data.electrodes import is_placeholder, not_eeg
from eegjax.data.formats import edf, mne_formats, text_signal
from eegjax.data.formats.signals import SignalFile
from eegjax.data.recording import Source
from eegjax.errors import UserError, short_list, warn

# Channel labels, or a function that picks them from a file's EEG channels.
Channels = str | Sequence[str] | Callable[[tuple[str, ...]], Sequence[str]] | None


class OpenedFile:
    """A file whose header has been read.

    Attributes:
        eeg: The labels of its good EEG channels.
        left_out: The labels of its other channels, each with the reason.
    """

    def __init__(self, path: Path, text_fs: float | None = None):
        self.path = path = mne_formats.header_of(path) or path
        self._file = _open(path, text_fs)
        labels = [label for label in self._file.labels if not is_placeholder(label)]
        verdicts = bids.channel_verdicts(path)
        reasons = {**dict.fromkeys(not_eeg(labels), "not EEG"), **self._file.unwanted}
        for label in labels:
            # A BIDS sidecar can clear a label that merely looks strange. It cannot clear one such as "ECG", because
            # converters often call every channel EEG.
            if verdicts.get(label):
                reasons[label] = verdicts[label] or ""
            elif label in verdicts and label not in self._file.unwanted and not not_eeg([label]):
                reasons.pop(label, None)
        self.has_eeg = any(label not in reasons for label in self._file.labels)
        self.left_out = reasons if self.has_eeg else {}
        self.eeg = tuple(dict.fromkeys(label for label in labels or self._file.labels if label not in self.left_out))

    def source(self, channels: Channels = None, fs: float | None = None) -> Source:
        """Opens `channels` at the rate `fs`.

        The default is all channels of an EDF file, and the EEG channels of any other file.
        """
        if callable(channels):
            channels = channels(self.eeg)
        if channels is None and self.path.suffix.lower() not in edf.SUFFIXES and self.left_out:
            warn(f"{self.path}: left out: {self.left_out_text()}.")
            channels = self.eeg
        wanted = None if channels is None else channel_names(channels)
        if wanted is None or not self.left_out:
            return self._file.source(wanted, fs)
        derivations = find_derivations(self.eeg, wanted)
        if all(derivations):
            # The wanted channels are derived from good ones, even where a bad one would give a shorter way.
            used = sorted({index for derivation in derivations for index, _ in derivation or ()})
            return self._file.source([self.eeg[index] for index in used], fs).converted(wanted)
        source = self._file.source(wanted, fs)
        if bad := [label for label, reason in self.left_out.items() if reason == "marked bad"]:
            warn(f"{self.path}: the channels asked for may need one that is marked bad ({short_list(bad)}).")
        return source

    def annotations(self) -> list[tuple[float, float, str]]:
        return self._file.annotations()

    def left_out_text(self) -> str:
        return short_list(f"{label} ({reason})" for label, reason in self.left_out.items())


def open_recording(path: Path, channels: Channels = None, fs: float | None = None) -> Source:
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
