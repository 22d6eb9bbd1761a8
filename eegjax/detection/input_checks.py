"""Warnings about a recording or stream: that it is unlike the training data, or that no alarm was possible in it."""

from collections.abc import Sequence

import numpy as np

from eegjax.data.recording import Source
from eegjax.data.units import unit_warning
from eegjax.detection.decisions import Update
from eegjax.detection.detections import Detections
from eegjax.detection.trained_model import TrainedModel, signal_traits
from eegjax.detection.windowing import StreamSettings
from eegjax.errors import count_of, short_list, warn

_UNUSUAL_FACTOR = 1.5
_WINDOWS_CHECKED = 16
_NOTABLE_FRACTION = 0.05  # of a recording in which no alarm is possible
_NOTABLE_SECONDS = 30  # of a stream in which no alarm is possible


def warn_if_unusual(model: TrainedModel, source: Source) -> None:
    """Compares a recording's channels, rate, amplitude and frequency with those of the training data."""
    pipeline = model.network.pipeline
    reasons = _unusual_format(model, source.channels, source.fs)
    source = source.converted(fs=pipeline.fs)
    start, stop = max(source.stretches(), key=lambda stretch: stretch[1] - stretch[0])
    if stop - start >= pipeline.length:
        starts = np.unique(np.linspace(start, stop - pipeline.length, _WINDOWS_CHECKED).astype(int))
        windows = np.stack([np.concatenate(list(source.chunks(first, first + pipeline.length))) for first in starts])
        reasons += _unusual_signal(model, windows)
    _warn_unlike(model, source.name, reasons)


def warn_if_no_alarm_possible(source: Source, found: Detections, seconds_needed: float) -> None:
    """Warns of the parts of a recording in which the lack of an alarm does not mean the lack of a seizure."""
    lengths = np.array([stop - start for start, stop in source.stretches()]) / source.fs
    too_short = lengths[(lengths > 0) & (lengths < seconds_needed - 1e-6)]
    if not found.allowed.any():
        warn(
            f"{source.name} is flat, clipped or too short throughout, so no alarm was possible. "
            f"An alarm needs {seconds_needed:g} s of usable signal."
        )
        return
    if len(too_short):
        warn(
            f"No alarm was possible in {too_short.sum():g} s of {source.name}, where gaps leave "
            f"less than the {seconds_needed:g} s that an alarm needs."
        )
    blocked_fraction = 1 - found.allowed[found.allowed.argmax() :].mean()
    if blocked_fraction > _NOTABLE_FRACTION:
        warn(f"{source.name} is flat or clipped for {blocked_fraction:.0%} of its length, where no alarm is possible.")


def seconds_for_alarm(settings: StreamSettings) -> float:
    """Returns the length of the shortest signal on which an alarm can rise."""
    hop = settings.interval
    to_fill_smoothing = 0 if settings.stuck_share is None else settings.smoothing - 1
    at_threshold = np.ceil(settings.alarm.least_duration / hop - 1e-9)
    return float(settings.frame / settings.fs + (to_fill_smoothing + at_threshold) * hop)


class StreamMonitor:
    """Gives a stream the warnings that a recording gets, as soon as there is enough signal to tell."""

    def __init__(self, model: TrainedModel, settings: StreamSettings, channels: Sequence[str], fs: float):
        self._model = model
        self._settings = settings
        self._first_windows: list[np.ndarray] | None = []  # None once they have been checked
        self._num_allowed = 0
        self._num_blocked = 0
        self._has_warned_of_blocking = False
        _warn_unlike(model, "The stream", _unusual_format(model, channels, fs))

    def see_windows(self, windows: np.ndarray) -> None:
        if self._first_windows is None:
            return
        sample = windows[np.unique(np.linspace(0, len(windows) - 1, _WINDOWS_CHECKED).astype(int))]
        # An amplifier may send zeros until it is ready, and those say nothing about its signal.
        sample = sample[np.ptp(sample, axis=1).any(axis=1)]
        self._first_windows += list(sample)
        has_wrong_unit = len(sample) and unit_warning(sample.std(axis=1).ravel())
        if has_wrong_unit or len(self._first_windows) >= _WINDOWS_CHECKED:
            self._check_first_windows()

    def see_decisions(self, update: Update, *, is_last: bool) -> None:
        settings = self._settings
        hop = settings.interval
        is_past_start = update.times >= seconds_for_alarm(settings) - settings.alarm.least_duration
        self._num_allowed += int(update.allowed.sum())
        self._num_blocked += int((~update.allowed & is_past_start).sum())
        if is_last:
            self._check_first_windows()
        if self._has_warned_of_blocking:
            return
        blocked_fraction = self._num_blocked / max(self._num_blocked + self._num_allowed, 1)
        could_alarm = (self._num_allowed - 1) * hop >= settings.alarm.least_duration - 1e-9
        if is_last and not could_alarm:
            warn("The stream was flat, clipped or too short throughout, so no alarm was possible.")
            self._has_warned_of_blocking = True
        elif blocked_fraction > _NOTABLE_FRACTION and (is_last or self._num_blocked * hop >= _NOTABLE_SECONDS):
            warn(
                f"The stream has been flat or clipped for {blocked_fraction:.0%} of its length, "
                "where no alarm is possible."
            )
            self._has_warned_of_blocking = True

    def _check_first_windows(self) -> None:
        if self._first_windows:
            _warn_unlike(self._model, "The stream", _unusual_signal(self._model, np.stack(self._first_windows)))
        self._first_windows = None


def _unusual_format(model: TrainedModel, channels: Sequence[str], fs: float) -> list[str]:
    network = model.network
    reasons = []
    has_seen_such_channels = network.all_electrodes or (
        network.derives_channels and set(channels) <= set(network.channels)
    )
    if len(network.channels) == 1 and len(channels) > 1:
        reasons.append(f"the model knows single channels, and runs on each of these {len(channels)}")
    elif network.any_channels and tuple(channels) != network.channels and not has_seen_such_channels:
        reasons.append(
            f"the model trained on {count_of(len(network.channels), 'channel')}, "
            f"and runs on {len(channels)} ({short_list(channels)})"
        )
    if fs < 0.7 * network.pipeline.fs:
        reasons.append(f"it is sampled at {fs:g} Hz, not {network.pipeline.fs:g}")
    return reasons


def _unusual_signal(model: TrainedModel, windows: np.ndarray) -> list[str]:
    typical = np.median(signal_traits(windows, model.network.pipeline.fs), axis=0)
    reasons = []
    for value, (low, high), name, unit in zip(typical, model.provenance.usual, ("sd", "frequency"), ("µV", "Hz")):
        if not low / _UNUSUAL_FACTOR <= value <= high * _UNUSUAL_FACTOR:
            reasons.append(f"its {name} is {value:.3g} {unit}, against {low:.3g} to {high:.3g}")
    if reasons and (wrong_unit := unit_warning(windows.std(axis=1).ravel())):
        reasons.append(wrong_unit.removesuffix("."))
    return reasons


def _warn_unlike(model: TrainedModel, name: str, reasons: Sequence[str]) -> None:
    if reasons:
        warn(f"{name} is unlike the training data ({model.provenance.data}): {'; '.join(reasons)}.")
