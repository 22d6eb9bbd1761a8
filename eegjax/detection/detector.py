"""Finding seizures in recordings with one trained model, or with the mean of a run's."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegjax.data.channels import MissingChannelsError, eeg_channels, find_recipes, require_recipes
from eegjax.data.readers import is_text, open_recording
from eegjax.data.recording import Event, Recording, Source
from eegjax.detection.stream import Rules, Stream
from eegjax.detection.trained_model import TrainedModel, signal_traits
from eegjax.errors import UserError, counted, some, warn
from eegjax.run_folder import RunFolder

DISCLAIMER = "eegjax is research software, not a medical device. Do not use it for diagnosis or care."
_SHORTEST_EVENT = 1.0
_UNUSUAL_FACTOR = 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Detections:
    """A decision at each of `times`, and the seizures that they add up to.

    An event runs from the moment its alarm was raised to the moment it fell, so its onset is what a
    live system would have reported.
    """

    times: np.ndarray
    probabilities: np.ndarray
    smoothed: np.ndarray
    events: tuple[Event, ...]
    confidences: tuple[float, ...]  # each event's highest smoothed probability
    event_channels: tuple[tuple[str, ...], ...]  # where channels are judged alone, those that alarmed
    threshold: float
    duration: float


class Detector:
    """`hop` (seconds), `smoothing` and `threshold` come from training, and may be set."""

    def __init__(self, models: Sequence[TrainedModel]):
        first = self._first = models[0]
        self._models = tuple(models)
        self.fs = first.pipeline.fs
        self.window = first.pipeline.length
        self.channels = first.channels
        self.classes = first.classes
        self.simulated = first.simulated
        self.hop = first.hop / self.fs
        self.smoothing = first.smoothing
        self.threshold = float(np.mean([model.threshold for model in models]))

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Class probabilities of (window, `window` samples, channel) in µV, at the rate `fs`."""
        windows = np.asarray(windows, np.float32)
        channels = windows.shape[2] if self._first.any_channels and windows.ndim == 3 else len(self.channels)
        if windows.shape[1:] != (self.window, channels) or not windows.size:
            raise UserError(f"Expected windows of shape (n, {self.window}, {channels}), got {windows.shape}.")
        size = self._first.pipeline.batch_size(channels)
        total = sum(
            model.probabilities(windows[first : first + size] for first in range(0, len(windows), size)).mean(1)
            for model in self._models
        )
        if not np.isfinite(total).all():
            raise UserError("The model's output is not finite. Look for NaN or huge values in the signal.")
        return np.asarray(total) / len(self._models)

    def stream(
        self, fs: float | None = None, channels: Sequence[str] | None = None, channel: str | None = None
    ) -> Stream:
        """A stream of chunks that have `channels` at `fs`; by default the model's own."""
        available = tuple(channels or self.channels)
        wanted = self._wanted(available, channel)
        self._warn("The stream", self._other_channels(wanted))
        return self._stream(fs or self.fs, available, wanted)

    def detect(
        self,
        recording: Recording | str | os.PathLike[str],
        channel: str | None = None,
        fs: float | None = None,
    ) -> Detections:
        """Runs over a `Recording`, or over a file in chunks. `fs` is the rate of a text file.

        A single-channel model runs on `channel`, or on its own if the recording has that, or else on each.
        A model for any channels runs on `channel`, or on those of its own that the recording can give, or if
        these are few on the recording's.
        """
        source = self._open(recording, channel, fs)
        self._warn_if_unusual(source)
        return self._scan(source)

    def _wanted(self, available: Sequence[str], channel: str | None) -> Sequence[str]:
        if len(self.channels) > 1 and not self._first.any_channels:
            if channel is not None:
                raise UserError(f"This model needs all its {len(self.channels)} channels, so one cannot be chosen.")
            return self.channels
        if channel is not None:
            return [channel]
        own = eeg_channels(available)
        known = [label for label, recipe in zip(self.channels, find_recipes(available, self.channels)) if recipe]
        return known if 2 * len(known) >= min(len(self.channels), len(own)) else own

    def _other_channels(self, used: Sequence[str]) -> list[str]:
        """What to tell a user whose channels are not those of the training data."""
        if self._each_alone(len(used)):
            return [f"the model knows single channels, and runs on each of these {len(used)}"]
        if not self._first.any_channels or tuple(used) == self.channels:
            return []
        return [
            f"the model trained on {counted(len(self.channels), 'channel')}, and runs on {len(used)} ({some(used)})"
        ]

    def _open(self, recording: Recording | str | os.PathLike[str], channel: str | None, fs: float | None) -> Source:
        if isinstance(recording, Recording):
            return Source.of(recording).converted(self._wanted(recording.channels, channel))
        path = Path(recording).expanduser()
        try:
            return open_recording(path, functools.partial(self._wanted, channel=channel), fs if is_text(path) else None)
        except MissingChannelsError as error:
            if channel is not None:
                raise
            raise UserError(
                f"{path} lacks {some(error.missing, 24)}, which the model needs. Train one on channels that the "
                "file has (--config.data.channels), or one that takes any (--config=best)."
            ) from error

    def _each_alone(self, channels: int) -> bool:
        return len(self.channels) == 1 and channels > 1

    def _stream(self, fs: float, available: tuple[str, ...], wanted: Sequence[str]) -> Stream:
        if not (0 <= self.threshold <= 1 and self.smoothing >= 1 and 1 <= self.hop * self.fs + 0.5 < 2**31):
            raise UserError("The threshold must be from 0 to 1, smoothing at least 1, and the hop at least a sample.")
        lanes = len(wanted) if self._each_alone(len(wanted)) else 1

        def judge(windows: np.ndarray) -> np.ndarray:
            by_lane = np.split(windows, lanes, axis=-1)
            found = np.stack([self.predict(lane)[:, self._first.positive] for lane in by_lane], -1)
            # A model's answer to no signal at all is arbitrary, and an unplugged amplifier must not alarm.
            return found * np.stack([(lane != lane[:, :1]).any((1, 2)) for lane in by_lane], -1)

        rules = Rules(self.fs, self.window, round(self.hop * self.fs), self.smoothing, self.threshold)
        return Stream(judge, rules, fs, available, require_recipes("The stream", available, wanted), lanes)

    def _scan(self, source: Source) -> Detections:
        """Starts afresh after each gap, so that no window or event spans one."""
        parts, events, confidences, channels = [], [], [], []
        for start, stop in source.stretches():
            stream = self._stream(source.fs, source.channels, source.channels)
            whole = stream._push_all(source.chunks(start, stop))
            times, end = whole.times + start / source.fs, stop / source.fs
            parts.append((times, whole.probabilities, whole.smoothed))
            for first, last in np.flatnonzero(np.diff(np.r_[False, whole.alarms, False])).reshape(-1, 2):
                # An alarm in the last second is drawn back to that second, so that it has a length.
                onset = max(start / source.fs, min(times[first], end - _SHORTEST_EVENT))
                events.append(Event(float(onset), float(min(np.r_[times, end][last], end) - onset)))
                peaks = whole.lanes[first:last].max(0)
                confidences.append(float(peaks.max()))
                alarmed = [label for label, peak in zip(source.channels, peaks) if peak >= self.threshold]
                channels.append(tuple(alarmed) if len(peaks) == len(source.channels) else ())
        times, probabilities, smoothed = map(np.concatenate, zip(*parts))
        if not len(times):
            longest = max(stop - start for start, stop in source.stretches()) / source.fs
            raise UserError(
                f"{source.name} is too short: {longest:.3g} s, and the model needs {self.window / self.fs:.3g} s."
            )
        found = (tuple(events), tuple(confidences), tuple(channels))
        return Detections(times, probabilities, smoothed, *found, self.threshold, source.duration)

    def _warn_if_unusual(self, source: Source) -> None:
        """Compares amplitude and frequency, on windows spread over the recording, with the training data's."""
        reasons = self._other_channels(source.channels)
        if source.fs < 0.7 * self.fs:
            reasons.append(f"it is sampled at {source.fs:g} Hz, not {self.fs:g}")
        source = source.converted(fs=self.fs)
        start, stop = max(source.stretches(), key=lambda stretch: stretch[1] - stretch[0])
        if stop - start >= self.window:
            starts = np.unique(np.linspace(start, stop - self.window, 16).astype(int))
            windows = np.stack([np.concatenate(list(source.chunks(at, at + self.window))) for at in starts])
            typical = np.median(signal_traits(windows, self.fs), axis=0)
            for value, (low, high), name, unit in zip(typical, self._first.usual, ("sd", "frequency"), ("µV", "Hz")):
                if not low / _UNUSUAL_FACTOR <= value <= high * _UNUSUAL_FACTOR:
                    reasons.append(f"its {name} is {value:.3g} {unit}, against {low:.3g} to {high:.3g}")
        self._warn(source.name, reasons)

    def _warn(self, name: str, reasons: Sequence[str]) -> None:
        if reasons:
            warn(f"{name} is unlike the training data ({self._first.data}): {'; '.join(reasons)}.")


def load_detector(path: str | os.PathLike[str], subject: str | None = None) -> Detector:
    """Opens a model file, or a run folder: its final model if it has one, or else the mean of its folds'.

    `subject` picks the models of one subject from a run that has one model a subject.
    """
    return Detector(choose_models(load_models(Path(path).expanduser()), subject))


def load_models(path: Path) -> list[TrainedModel]:
    if path.is_file():
        return [TrainedModel.load(path)]
    if not path.is_dir():
        raise UserError(f"There is no model or run folder {path}.")
    folder = RunFolder(path)
    names = folder.metrics()["models"]
    if not names:
        raise UserError(f"{path} holds no trained model: all its folds failed.")
    return [TrainedModel.load(folder.model_path(name)) for name in names]


def choose_models(models: Sequence[TrainedModel], subject: str | None) -> list[TrainedModel]:
    subjects = sorted({model.subject for model in models if model.subject})
    if subject is not None and not subjects:
        raise UserError("These models are not for single subjects, so leave out the subject.")
    if subject not in subjects and (subject is not None or len(subjects) > 1):
        raise UserError(f"This run has one model a subject. Choose a subject (--subject) from {some(subjects, 30)}.")
    chosen = [model for model in models if subject in (None, model.subject)]
    return [model for model in chosen if not model.tested_on] or chosen
