"""A recording in memory, and one that is read a stretch at a time."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.data import fields, mne_objects
from eegjax.data.channels import channel_names, combine, require_derivations
from eegjax.data.events import Event, checked_events
from eegjax.data.labels.marks import Labels, annotated, seizures_of
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.resampling import Reader, rate_ratio, read_stretches, resampled_length
from eegjax.errors import UserError, short_list, warn

MAX_CHANNELS = 2048
MAX_FS = 100_000.0
MAX_SECONDS = 90 * 86_400
_MAX_BYTES_IN_MEMORY = 16 * 2**30
_VALUES_IN_CHUNK = 2**20
_READERS_REVISION = 2  # raise it when a file would give other samples, so that cached stores are prepared again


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
    def from_mne(
        cls, raw: Any, name: str = "recording", subject: str | None = None, *, seizure_labels: str | Sequence[str] = ()
    ) -> "Recording":
        """The good EEG channels of an MNE `Raw`, in µV, with the annotations that name a seizure."""
        channels, fs = mne_objects.good_eeg_channels(raw, name), raw.info["sfreq"]
        marks = annotated(mne_objects.annotations_of(raw), Vocabulary.of(seizure_labels))
        labels = seizures_of(name, marks, raw.n_times / fs, "its annotations")
        if labels.passed_over:
            warn(f"{name}: not taken for seizures: {short_list(map(repr, labels.passed_over))}. See seizure_labels=.")
        signal = raw.get_data(picks=channels).T * 1e6
        return cls(signal, fs, channels, labels.events, name=name, subject=subject, gaps=mne_objects.gaps_of(raw))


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
    origin: str = ""  # of its labels
    passed_over: Mapping[str, int] = dataclasses.field(default_factory=dict)  # texts not taken for seizures
    part: str | None = None  # "train", "dev" or "eval", where the data comes with a split
    source: str = ""  # the data set that it is from, where several are joined

    @classmethod
    def of(cls, recording: Recording) -> "Source":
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
        )

    @property
    def duration(self) -> float:
        return self.samples / self.fs

    def converted(self, channels: str | Sequence[str] | None = None, fs: float | None = None) -> "Source":
        """The same recording with other channels, at another rate, or both."""
        source = self
        if channels is not None:
            names = channel_names(channels)
            recipes = require_derivations(self.name, self.channels, names)
            source = dataclasses.replace(
                self, channels=names, read=lambda start, stop: combine(self.read(start, stop), recipes)
            )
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
        return dataclasses.replace(self, events=events, origin=labels.origin, passed_over=labels.passed_over)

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
        about = {name: getattr(self, name) for name in ("name", "subject", "label", "gaps", "start_time")}
        return Recording(signal, self.fs, self.channels, self.events, **about)


def file_stamp(path: Path) -> str:
    """Changes when the file does, or the way in which files are read."""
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
