"""Finding the channels that carried an event, for a model that takes any number of channels."""

from collections.abc import Sequence

import numpy as np

from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.detection.decisions import SeizureProbability
from eegjax.detection.detections import Detections
from eegjax.tasks.frames import mirrored

_WINDOWS_PER_EVENT = 3
# A channel carries an event if its probability on its own is at least this fraction of the best channel's.
_CARRIER_FRACTION = 0.7


def carrying_channels(
    probability: SeizureProbability, signal: Source, found: Detections, length: int
) -> tuple[tuple[str, ...], ...]:
    """Runs the model on each channel alone, in each event's most probable windows.

    Args:
        probability: The model.
        signal: The recording, at the model's rate and with the channels that it ran on.
        found: The detections on that recording.
        length: The samples in a window.

    Returns:
        The names of the channels that carried each event.
    """
    return tuple(
        _carriers(probability, *_most_probable_windows(signal, found, event, length), signal.channels)
        for event in found.events
    )


def _most_probable_windows(
    signal: Source, found: Detections, event: Event, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the windows of an event's most probable decisions, and the frame of each that the decision is about."""
    inside = np.flatnonzero((found.times >= event.onset) & (found.times <= event.offset + 1e-6))
    best = inside[np.argsort(-found.probabilities[inside], kind="stable")[:_WINDOWS_PER_EVENT]]
    samples = signal.sample_at(found.times[best])
    if not found.frame:
        stops = np.clip(samples, length, signal.samples)
        return np.stack([signal.read(stop - length, stop) for stop in stops]), np.zeros(len(best), int)
    frame = round(found.frame * signal.fs)
    windows, frames = [], []
    for sample in samples:
        first, stop = next((first, stop) for first, stop in signal.stretches() if sample + frame // 2 < stop)
        frames.append(min(length // frame // 2, max(0, sample - first) // frame))
        start = sample - frames[-1] * frame
        windows.append(mirrored(signal.read(start, min(start + length, stop)), length))
    return np.stack(windows), np.array(frames)


def _carriers(
    probability: SeizureProbability, windows: np.ndarray, frames: np.ndarray, channels: Sequence[str]
) -> tuple[str, ...]:
    # The other channels are made flat and not removed, so that the program that is already compiled can run.
    masks = np.eye(len(channels), dtype=np.float32)
    masked = np.concatenate([window * masks[:, None, :] for window in windows])
    by_frame = probability(masked).reshape(len(windows), len(channels), -1)
    frames = np.minimum(frames, by_frame.shape[2] - 1)  # A window classifier gives one value for all frames.
    by_channel = by_frame[np.arange(len(windows)), :, frames].mean(axis=0)
    is_carrier = (by_channel >= _CARRIER_FRACTION * by_channel.max()) & (by_channel > 0)
    return tuple(channel for channel, carries in zip(channels, is_carrier) if carries)
