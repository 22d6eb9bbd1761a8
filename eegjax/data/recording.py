"""A recording in memory, and a recording on disk that is read one stretch at a time."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.data import clocks, fields, mne_objects
from eegjax.data.channel_types import Channel, as_channels, labels_of, typed
from eegjax.data.channels import Channels, Derivation, combine, require_derivations, wanted_channels
from eegjax.data.events import Event, checked_events, mixed_type_notes
from eegjax.data.labels.marks import Labels, annotated, seizures_of
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.resampling import Reader, rate_ratio, read_stretches, resampled_length
from eegjax.errors import UserError, short_list, warn

MAX_CHANNELS = 2048
MAX_FS = 100_000.0
MAX_SECONDS = 90 * 86_400
_MAX_BYTES_IN_MEMORY = 16 * 2**30
_VALUES_IN_CHUNK = 2**20
_READERS_REVISION = 3  # Raise this when a file would be read differently, so that cached stores are prepared again.


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """An EEG recording in memory, with its seizures.

    Attributes:
        signal: Samples in µV, of shape `(time, channel)`. They are stored as float32.
        fs: The sampling rate in Hz.
        channels: The label of each channel, such as "Fp1" or "C3-P3".
        events: The seizures, as `Event`s or as pairs `(onset, duration)` in seconds. Overlapping ones are merged.
        name: A name that is unique within a data set.
        subject: The person who was recorded. A split by subject needs it.
        label: The class of the whole recording, for data such as Bonn's that has no events.
        gaps: Pairs `(start, stop)` in seconds, between which nothing was recorded. No window spans a gap.
        start_time: The date and time of the first sample, such as "2020-01-31 08:00:00".
        channel_types: MNE's type of each channel by its label, such as `{"T3": "seeg"}`. An intracranial contact is
            never taken for a scalp electrode. The types that are not given are inferred from the labels.

    Raises:
        UserError: If the signal does not fit the channels, or an event or gap lies outside the recording.

    Example:
        >>> recording = Recording(np.zeros((2560, 2)), fs=256, channels=["C3", "C4"], events=[(2, 5)])
        >>> recording.duration, recording.events
        (10.0, (Event(onset=2.0, duration=5.0),))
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
    channel_types: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        def set_field(field: str, value: Any) -> None:
            object.__setattr__(self, field, value)

        name = fields.text("A recording", "name", self.name)
        if name is None:
            raise UserError("A recording's name must not be empty.")
        set_field("name", name)
        set_field("subject", fields.text(name, "subject", self.subject))
        set_field("label", fields.text(name, "label", self.label))
        set_field("start_time", fields.start_time(name, self.start_time))
        set_field("fs", fields.number(name, "fs", self.fs))
        set_field("channels", fields.channel_labels(name, self.channels))
        set_field("channel_types", fields.channel_types(name, self.channel_types))
        set_field("signal", fields.signal(name, self.signal, len(self.channels)))
        check_size(name, len(self.channels), self.fs, len(self.signal))
        set_field("events", checked_events(name, fields.events(name, self.events), self.duration))
        set_field("gaps", fields.gaps(name, self.gaps, self.duration))
        set_field("signal", fields.with_empty_gaps(self.signal, self.gaps, self.fs))
        try:
            check_finite(name, self.signal, self.channels, self.fs, 0)
        except UserError as error:
            # This is only a warning, since the channel may never be used. Any code that reads it raises an error.
            warn(str(error))

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return len(self.signal) / self.fs

    @classmethod
    def from_mne(
        cls, raw: Any, name: str = "recording", subject: str | None = None, *, seizure_labels: str | Sequence[str] = ()
    ) -> "Recording":
        """Converts an MNE recording.

        Args:
            raw: An `mne.io.Raw`. Its EEG channels that are not marked bad are taken, in µV.
            name: The name of the recording.
            subject: The person who was recorded.
            seizure_labels: Further annotation texts that mark a seizure. They may hold * as a wildcard.

        Returns:
            The recording, with a seizure for each annotation that names one.

        Raises:
            UserError: If there is no good EEG channel, or an annotation leaves a seizure in doubt.
        """
        channels, fs = mne_objects.good_eeg_channels(raw, name), raw.info["sfreq"]
        marks = annotated(mne_objects.annotations_of(raw), Vocabulary.of(seizure_labels))
        labels = seizures_of(name, marks, raw.n_times / fs, "its annotations")
        if labels.passed_over:
            warn(f"{name}: not taken for seizures: {short_list(map(repr, labels.passed_over))}. See seizure_labels=.")
        return cls(
            signal=raw.get_data(picks=channels).T * 1e6,
            fs=fs,
            channels=channels,
            events=labels.events,
            name=name,
            subject=subject,
            gaps=mne_objects.gaps_of(raw),
            channel_types={each.label: each.type for each in typed(mne_objects.channels_of(raw))},
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A recording that stays on disk. The records of `open_store` are of this type.

    It has the attributes of a `Recording`, except `signal`. `read(start, stop)` returns the samples from `start` up to
    `stop`, in µV, as an array `(time, channel)`.
    """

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
    origin: str = ""  # where its labels came from
    # how often each text was not taken for a seizure
    passed_over: Mapping[str, int] = dataclasses.field(default_factory=dict)
    part: str | None = None  # "train", "dev" or "eval", if the data comes with a split
    source: str = ""  # the name of its data set, if several are joined
    channel_types: Mapping[str, str] = dataclasses.field(default_factory=dict)
    clock: str = clocks.LOCAL  # the name of the clock that `start_time` is on, or `clocks.UNKNOWN`
    # These are the subject's seizures that no record holds in full, in seconds from this record's start.
    outside_events: tuple[Event, ...] = ()

    @classmethod
    def of(cls, recording: Recording) -> "Source":
        """Wraps a recording that is in memory."""
        return cls(
            name=recording.name,
            fs=recording.fs,
            channels=tuple(recording.channels),
            samples=len(recording.signal),
            read=lambda start, stop: recording.signal[start:stop],
            events=tuple(recording.events),
            subject=recording.subject,
            label=recording.label,
            gaps=tuple(recording.gaps),
            start_time=recording.start_time,
            channel_types=recording.channel_types,
            clock=clocks.clock_of(recording.start_time),
        )

    @property
    def duration(self) -> float:
        return self.samples / self.fs

    @property
    def start(self) -> float | None:
        """The start in seconds on the record's clock, or None if it is unknown."""
        return clocks.seconds_on_clock(self.start_time) if self.start_time and self.clock else None

    @property
    def typed_channels(self) -> tuple[Channel, ...]:
        return as_channels(self.channels, self.channel_types)

    def sample_at(self, seconds: Any) -> Any:
        """Returns the sample that is nearest to a time, or to each of an array of times."""
        return np.round(np.asarray(seconds) * self.fs).astype(int)

    def derived(self, channels: Sequence[Channel], derivations: Sequence[Derivation]) -> "Source":
        """Returns the same recording with other channels. Each has the type of the first that it is made of."""
        own = self.typed_channels
        types = {channel.label: own[derivation[0][0]].type for channel, derivation in zip(channels, derivations)}
        return dataclasses.replace(
            self,
            channels=labels_of(channels),
            channel_types=types,
            read=lambda start, stop: combine(self.read(start, stop), derivations),
        )

    def converted(self, channels: str | Channels | None = None, fs: float | None = None) -> "Source":
        """Returns the same recording with other channels, at another rate, or both.

        Samples are converted as they are read.
        """
        source = self
        if channels is not None:
            wanted = wanted_channels(channels)
            source = self.derived(wanted, require_derivations(self.name, self.typed_channels, wanted))
        if fs is not None and fs != self.fs:
            check_size(self.name, len(source.channels), fs, self.duration * fs)
            up, down = rate_ratio(self.fs, fs)
            resampled = dataclasses.replace(source, fs=float(fs), samples=resampled_length(self.samples, up, down))
            stretches = list(zip(source.stretches(), resampled.stretches()))
            read = functools.partial(read_stretches, source.read, len(source.channels), stretches, up, down)
            source = dataclasses.replace(resampled, read=read)
        return source

    def with_labels(self, labels: Labels) -> "Source":
        events = checked_events(self.name, labels.events, self.duration)
        for note in mixed_type_notes(self.name, labels.events):
            warn(note)
        return dataclasses.replace(self, events=events, origin=labels.origin, passed_over=labels.passed_over)

    def stretches(self) -> list[tuple[int, int]]:
        """Returns the (start, stop) samples of each stretch between the gaps."""
        edges = [0, *self.sample_at(self.gaps).ravel().tolist(), self.samples]
        return list(zip(edges[::2], edges[1::2]))

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Yields the signal in chunks of bounded size, and checks that each is finite."""
        stop = self.samples if stop is None else stop
        step = max(1, _VALUES_IN_CHUNK // len(self.channels))
        for first in range(start, stop, step):
            chunk = self.read(first, min(first + step, stop))
            check_finite(self.name, chunk, self.channels, self.fs, first)
            yield chunk

    def load(self) -> Recording:
        """Reads the whole recording into memory.

        Returns:
            The `Recording`.

        Raises:
            UserError: If it would take more than 16 GiB, or holds a sample that is not finite.
        """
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
        names = ("name", "subject", "label", "gaps", "start_time", "channel_types")
        metadata = {name: getattr(self, name) for name in names}
        return Recording(signal, self.fs, self.channels, self.events, **metadata)


def file_stamp(path: Path) -> str:
    """Returns text that changes when the file changes, or when the way of reading files does."""
    status = path.stat()
    return f"{_READERS_REVISION} {path.resolve()} {status.st_size} {status.st_mtime_ns}"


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
