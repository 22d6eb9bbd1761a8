"""A recording in memory, and one that is read a stretch at a time."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.data import fields
from eegjax.data.channels import channel_names, combine, require_recipes
from eegjax.data.resampling import Reader, rate_ratio, read_resampled, resampled_length
from eegjax.errors import UserError, warn

MAX_CHANNELS = 2048
MAX_FS = 100_000.0
MAX_SECONDS = 90 * 86_400
_MAX_BYTES_IN_MEMORY = 16 * 2**30
_VALUES_IN_CHUNK = 2**20
_END_SLACK = 1.0  # seconds by which an event, rounded by whoever marked it, may overrun the recording


class Event(NamedTuple):
    """A seizure, in seconds from the start of its recording."""

    onset: float
    duration: float

    @property
    def offset(self) -> float:
        return self.onset + self.duration


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """A signal of shape (time, channel) in µV, with its seizures.

    `gaps` are (start, stop) seconds in which nothing was recorded; the signal is zero there. `label`
    is for data that has one class a record in place of events, such as Bonn's sets.
    """

    signal: np.ndarray
    fs: float
    channels: Sequence[str]
    events: Sequence[Event] = ()
    name: str = "recording"
    subject: str | None = None
    label: str | None = None
    gaps: Sequence[tuple[float, float]] = ()
    start_time: str | None = None

    def __post_init__(self) -> None:
        def settle(field: str, value: Any) -> None:
            object.__setattr__(self, field, value)

        name = fields.text("A recording", "name", self.name)
        if name is None:
            raise UserError("A recording's name must not be empty.")
        settle("name", name)
        settle("subject", fields.text(name, "subject", self.subject))
        settle("label", fields.text(name, "label", self.label))
        settle("start_time", fields.moment(name, self.start_time))
        settle("fs", fields.number(name, "fs", self.fs))
        settle("channels", fields.channel_labels(name, self.channels))
        settle("signal", fields.signal(name, self.signal, len(self.channels)))
        check_size(name, len(self.channels), self.fs, len(self.signal))
        settle("events", checked_events(name, fields.pairs(name, "events", self.events), self.duration))
        settle("gaps", fields.gaps(name, self.gaps, self.duration))
        settle("signal", fields.with_empty_gaps(self.signal, self.gaps, self.fs))
        try:
            check_finite(name, self.signal, self.channels, self.fs, 0)
        except UserError as error:
            # Only a warning, since the channel may never be used. Whatever reads it refuses it.
            warn(str(error))

    @property
    def duration(self) -> float:
        return len(self.signal) / self.fs

    @classmethod
    def from_mne(cls, raw: Any, name: str = "recording", subject: str | None = None) -> "Recording":
        """The good EEG channels of an MNE `Raw`, in µV, with the annotations that name a seizure."""
        from eegjax.data.labels import annotated_seizures

        channels = good_eeg_channels(raw, name)
        # A Raw counts onsets from the start of acquisition, which cropping does not move.
        notes = [(a["onset"] - raw.first_time, a["duration"], a["description"]) for a in raw.annotations]
        events = annotated_seizures(name, notes, raw.n_times / raw.info["sfreq"])
        return cls(raw.get_data(picks=channels).T * 1e6, raw.info["sfreq"], channels, events, name, subject)


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A recording that stays on disk. `read(start, stop)` gives those samples as (time, channel)."""

    name: str
    fs: float
    channels: tuple[str, ...]
    samples: int
    read: Reader
    events: tuple[Event, ...] = ()
    subject: str | None = None
    label: str | None = None
    gaps: tuple[tuple[float, float], ...] = ()
    start_time: str | None = None
    simulated: bool = False
    stamp: str = ""  # changes when the file behind the source does

    @classmethod
    def of(cls, recording: Recording) -> "Source":
        return cls(
            recording.name,
            float(recording.fs),
            tuple(recording.channels),
            len(recording.signal),
            lambda start, stop: recording.signal[start:stop],
            tuple(recording.events),
            recording.subject,
            recording.label,
            tuple(recording.gaps),
            recording.start_time,
        )

    @property
    def duration(self) -> float:
        return self.samples / self.fs

    def converted(self, channels: str | Sequence[str] | None = None, fs: float | None = None) -> "Source":
        """The same recording with other channels, at another rate, or both."""
        source = self
        if channels is not None:
            names = channel_names(channels)
            recipes = require_recipes(self.name, self.channels, names)
            source = dataclasses.replace(
                self, channels=names, read=lambda start, stop: combine(self.read(start, stop), recipes)
            )
        if fs is not None and fs != self.fs:
            check_size(self.name, len(source.channels), fs, self.duration * fs)
            up, down = rate_ratio(self.fs, fs)
            read = functools.partial(read_resampled, source.read, self.samples, up, down)
            samples = resampled_length(self.samples, up, down)
            source = dataclasses.replace(source, fs=float(fs), samples=samples, read=read)
        return source

    def with_events(self, events: Sequence[Event]) -> "Source":
        return dataclasses.replace(self, events=checked_events(self.name, events, self.duration))

    def stretches(self) -> list[tuple[int, int]]:
        """The (start, stop) samples between the gaps."""
        edges = [0, *(round(time * self.fs) for gap in self.gaps for time in gap), self.samples]
        return list(zip(edges[::2], edges[1::2]))

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """The signal in pieces of bounded size, each checked to be finite."""
        stop = self.samples if stop is None else stop
        step = max(1, _VALUES_IN_CHUNK // len(self.channels))
        for first in range(start, stop, step):
            chunk = self.read(first, min(first + step, stop))
            check_finite(self.name, chunk, self.channels, self.fs, first)
            yield chunk

    def load(self) -> Recording:
        size = 4 * self.samples * len(self.channels)
        if size > _MAX_BYTES_IN_MEMORY:
            raise UserError(
                f"{self.name} would take {size / 2**30:.0f} GiB of memory, and the limit is 16. "
                "Choose fewer channels, or use `eegjax prepare` and `eegjax detect`, which read in chunks."
            )
        signal = np.empty((self.samples, len(self.channels)), np.float32)
        filled = 0
        for chunk in self.chunks():
            signal[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        about = (self.name, self.subject, self.label, self.gaps, self.start_time)
        return Recording(signal, self.fs, self.channels, self.events, *about)


def good_eeg_channels(held: Any, name: str) -> list[str]:
    """Of an MNE `Raw` or `Epochs`."""
    kinds = zip(held.ch_names, held.get_channel_types())
    eeg = [label for label, kind in kinds if kind in ("eeg", "seeg", "ecog", "dbs")]
    channels = [label for label in eeg if label not in held.info["bads"]]
    if not channels:
        raise UserError(f"{name}: there is no good EEG channel. See MNE's set_channel_types().")
    return channels


def check_size(name: str, channels: int, fs: float, samples: float) -> None:
    if not 0 < fs <= MAX_FS:
        raise UserError(f"{name}: a rate of {fs:g} Hz is not above 0 and within the limit of {MAX_FS:g} Hz.")
    if not 0 < channels <= MAX_CHANNELS:
        raise UserError(f"{name} has {channels} channels. It must have from 1 to {MAX_CHANNELS}.")
    if samples < 1:
        raise UserError(f"{name} is empty: it holds no samples.")
    if samples / fs > MAX_SECONDS:
        raise UserError(f"{name} would last {samples / fs / 86_400:.0f} days, and the limit is 90.")


def check_finite(name: str, chunk: np.ndarray, channels: Sequence[str], fs: float, start: int) -> None:
    if not np.isfinite(chunk).all():
        sample, channel = np.argwhere(~np.isfinite(chunk))[0]
        raise UserError(
            f"{name}: channel {channels[channel]} is NaN or infinite at {(start + sample) / fs:.2f} s. "
            "Repair or cut that stretch."
        )


def checked_events(name: str, events: Sequence[Sequence[float]], duration: float) -> tuple[Event, ...]:
    """`events` in order, with overlapping ones joined. Each must lie in the recording."""
    joined: list[Event] = []
    for event in sorted(Event(float(onset), float(length)) for onset, length in events):
        if not event.duration > 0:
            raise UserError(f"{name}: the seizure at {event.onset:g} s does not end after it starts.")
        if not (0 <= event.onset < duration and event.offset <= duration + _END_SLACK):
            raise UserError(
                f"{name}: the seizure from {event.onset:g} to {event.offset:g} s lies outside the "
                f"recording, which lasts {duration:g} s. Times count in seconds from the start of the file."
            )
        if joined and event.onset <= joined[-1].offset:
            earlier = joined.pop()
            event = Event(earlier.onset, max(event.offset, earlier.offset) - earlier.onset)
        joined.append(Event(event.onset, min(event.duration, duration - event.onset)))
    return tuple(joined)
