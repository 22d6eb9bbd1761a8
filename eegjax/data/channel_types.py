"""What is known about a channel: its type, its reference and whether it is bad."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from eegjax.data.electrodes import depth_contacts, not_eeg, spelled

# The types have MNE's names.
INTRACRANIAL = ("seeg", "ecog", "dbs")
EEG_TYPES = ("eeg", *INTRACRANIAL)
_TYPE_IN_LABEL = {"ecg": "E[CK]G", "eog": "EOG", "emg": "EMG"}


class Channel(NamedTuple):
    """One channel of a file."""

    label: str
    type: str = ""  # A reader leaves this empty if its file does not say, and `typed` fills it in.
    reference: str = ""  # This is set only if the label does not give it, and the file's channels differ in it.
    unit: str = ""
    bad: bool = False
    use: bool = True  # whether the channel is read unless others are asked for, provided that it is not bad

    @property
    def is_good(self) -> bool:
        return self.use and not self.bad

    @property
    def referred_to(self) -> str:
        """The reference that the label or the file gives, or "" if neither does."""
        return spelled(self.label)[1] or self.reference.upper()

    @property
    def why_left_out(self) -> str:
        if self.bad:
            return "marked bad"
        return "not used by the manifest" if self.type in EEG_TYPES else f"of type {self.type.upper()}"


def typed(channels: Iterable[Channel]) -> tuple[Channel, ...]:
    """Gives each channel of one file its type, and marks those of an EEG type for use.

    A stated type stands, except that a label such as "ECG" overrules a type of EEG, because converters often call
    every channel EEG.
    """
    return _typed(tuple(channels))


def as_channels(channels: Iterable[str | Channel], types: Mapping[str, str] | None = None) -> tuple[Channel, ...]:
    """Returns channels as they are, and bare labels as channels. Their types are in `types`, or are inferred."""
    given = list(channels)
    if all(isinstance(channel, Channel) for channel in given):
        return tuple(given)  # type: ignore[arg-type]
    return typed(Channel(str(label), (types or {}).get(str(label), "")) for label in given)


def labels_of(channels: Iterable[Channel]) -> tuple[str, ...]:
    return tuple(channel.label for channel in channels)


@functools.lru_cache(maxsize=256)
def _typed(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
    labels = labels_of(channels)
    units = {channel.label: channel.unit for channel in channels}
    unlike_the_rest = set(not_eeg(labels, units))
    contacts = depth_contacts([label for label in labels if label not in unlike_the_rest])

    def type_of(channel: Channel) -> str:
        label = channel.label
        if channel.type and (channel.type not in EEG_TYPES or not not_eeg([label], units)):
            return channel.type
        if label in unlike_the_rest:
            return next((kind for kind, word in _TYPE_IN_LABEL.items() if re.search(word, label.upper())), "misc")
        return "seeg" if spelled(label)[0] in contacts else "eeg"

    types = [type_of(channel) for channel in channels]
    return tuple(channel._replace(type=kind, use=kind in EEG_TYPES) for channel, kind in zip(channels, types))
