"""The recordings on which a detector is measured: its held-out ones, and artificial ones that are made from them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal as filters

from eegjax.data.electrodes import electrodes
from eegjax.data.events import Event
from eegjax.data.recording import Recording, Source
from eegjax.progress import SILENT
from eegjax.runs.config_folds import load_data
from eegjax.sweeps.cluster import stored_config

# Each group of channel counts begins at its key, and recordings are cut down to the value to measure it.
CHANNEL_GROUPS = {1: 1, 2: 2, 4: 6, 12: 18}
REAL = "real"
_SHORT_SECONDS = (6, 8, 10, 14)
_SECONDS_AROUND = 15
_FAULT_SECONDS = 20
_QUIET_SECONDS = 60


class Case(NamedTuple):
    """One recording, with the channels to run on."""

    kind: str  # REAL, or what was done to it
    record: Source
    channels: tuple[str, ...]

    @property
    def group(self) -> int:
        return max(first for first in CHANNEL_GROUPS if first <= len(self.channels))

    @property
    def is_whole(self) -> bool:
        return self.kind == REAL and len(self.channels) == len(self.record.channels)


def recordings_of(run: Path) -> list[Source]:
    return [_without_flat_channels(record) for record in load_data(stored_config(run), SILENT).records]


def development_subjects() -> set[str]:
    lines = Path(__file__).with_name("development_subjects.txt").read_text().splitlines()
    return {line for line in lines if not line.startswith("#")}


def cases_from(records: Sequence[Source], random: np.random.Generator) -> Iterator[Case]:
    """Yields each recording with all its channels and with random subsets, and then the artificial recordings."""
    for record in records:
        for size in sorted({min(size, len(record.channels)) for size in CHANNEL_GROUPS.values()}):
            yield Case(REAL, record, tuple(sorted(random.choice(record.channels, size, replace=False).tolist())))
    full = [record for record in records if len(record.channels) >= max(CHANNEL_GROUPS)]
    yield from _shortened_seizures(full)
    for record in full:
        if not record.events and record.duration >= _QUIET_SECONDS:
            yield _with_splice(record)
            yield _with_loose_electrode(record, random)


def _without_flat_channels(record: Source) -> Source:
    """Drops the channels that were filled with zeros because the record's source lacks them."""
    varies = np.ptp(record.read(0, min(record.samples, round(60 * record.fs))), axis=0) > 0
    return record.converted([channel for channel, keep in zip(record.channels, varies) if keep])


def _shortened_seizures(records: Sequence[Source]) -> Iterator[Case]:
    """Yields a few seconds from the middle of each seizure, set between two stretches of its subject's background."""
    backgrounds = {}
    for record in records:
        around = round(_SECONDS_AROUND * record.fs)
        last_offset = max((event.offset for event in record.events), default=0)
        if record.duration - last_offset >= 2 * _SECONDS_AROUND:
            backgrounds[record.subject, record.channels] = record.read(record.samples - 2 * around, record.samples)
    for record in records:
        background = backgrounds.get((record.subject, record.channels))
        if background is None:
            continue
        before, after = np.split(background, 2)
        for event in record.events:
            for seconds in (length for length in _SHORT_SECONDS if length <= event.duration):
                start = round((event.onset + (event.duration - seconds) / 2) * record.fs)
                seizure = record.read(start, start + round(seconds * record.fs))
                signal = _joined(before, seizure, after)
                yield _artificial(f"seizure cut to {seconds} s", record, signal, [Event(_SECONDS_AROUND, seconds)])


def _with_splice(record: Source) -> Case:
    """Swaps the two halves of the first minute."""
    first, second = np.split(record.read(0, round(_QUIET_SECONDS * record.fs)), 2)
    return _artificial("splice", record, _joined(second, first), [])


def _with_loose_electrode(record: Source, random: np.random.Generator) -> Case:
    """Makes one electrode tick or wobble, from 2 to 7 times a second and by 50 to 300 µV."""
    signal = record.read(0, round(_QUIET_SECONDS * record.fs)).copy()
    samples = round(_FAULT_SECONDS * record.fs)
    beats = np.cumsum(random.normal(1, 0.1, 10 * _FAULT_SECONDS)) / random.uniform(2, 7)
    phase = np.interp(np.arange(samples) / record.fs, np.r_[0, beats], np.arange(len(beats) + 1))
    wave = filters.sawtooth(2 * np.pi * phase, width=random.uniform(0.05, 0.5)) * random.uniform(25, 150)
    ends = np.array([electrodes(channel) for channel in record.channels])
    signs = (ends == random.choice(np.unique(ends))) @ np.array([1, -1])
    signal[samples : 2 * samples] += np.outer(wave, signs)
    return _artificial("SIMULATED loose electrode", record, signal, [])


def _joined(*parts: np.ndarray) -> np.ndarray:
    """Moves each part to where the previous one ended, so that the joins make no step."""
    signal = parts[0]
    for part in parts[1:]:
        signal = np.concatenate([signal, part - part[0] + signal[-1]])
    return signal


def _artificial(kind: str, like: Source, signal: np.ndarray, events: Sequence[Event]) -> Case:
    record = Source.of(Recording(signal, like.fs, like.channels, events, subject=like.subject))
    return Case(kind, record, tuple(like.channels))
