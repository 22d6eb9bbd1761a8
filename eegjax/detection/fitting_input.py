"""Choosing the channels of a recording that a model runs on, and warning where it is unlike the training data."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegjax.data.channels import MissingChannelsError, find_recipes, require_recipes
from eegjax.data.electrodes import eeg_channels
from eegjax.data.formats.opening import Opened
from eegjax.data.recording import Recording, Source
from eegjax.detection.scanning import Detections
from eegjax.detection.trained_model import TrainedModel, signal_traits
from eegjax.errors import UserError, counted, some, warn

_UNUSUAL_FACTOR = 1.5
_ENOUGH_PAIRS = 4


def open_for(
    model: TrainedModel, recording: Recording | str | os.PathLike[str], channel: str | None, fs: float | None
) -> tuple[Source, Sequence[str]]:
    """The channels that the model runs on, and the recording with those that they are derived from."""
    if isinstance(recording, Recording):
        wanted = wanted_channels(model, recording.channels, channel)
        return Source.of(recording).converted(_needed(recording.name, recording.channels, wanted)), wanted
    return source_for(model, Opened(Path(recording).expanduser(), fs), channel)


def source_for(model: TrainedModel, opened: Opened, channel: str | None) -> tuple[Source, Sequence[str]]:
    path = opened.path
    try:
        wanted = wanted_channels(model, opened.eeg, channel)
        if all(find_recipes(opened.eeg, wanted)):
            return opened.source(_needed(str(path), opened.eeg, wanted)), wanted
        return opened.source(wanted), wanted
    except MissingChannelsError as error:
        if channel is not None:
            raise
        raise UserError(
            f"{path} lacks {some(error.missing, 24)}, which the model needs. Train one on channels that the "
            "file has (--config.data.channels), or one that takes any (--config=best)."
        ) from error


def _needed(name: str, available: Sequence[str], wanted: Sequence[str]) -> list[str]:
    recipes = require_recipes(name, available, wanted)
    return list(dict.fromkeys(available[index] for recipe in recipes for index, _ in recipe))


def wanted_channels(model: TrainedModel, available: Sequence[str], channel: str | None) -> Sequence[str]:
    if len(model.channels) > 1 and not model.any_channels:
        if channel is not None:
            raise UserError(f"This model needs all its {len(model.channels)} channels, so one cannot be chosen.")
        return model.channels
    if channel is not None:
        return [channel]
    own = eeg_channels(available)
    known = [label for label, recipe in zip(model.channels, find_recipes(available, model.channels)) if recipe]
    if model.derives_channels and len(known) >= _ENOUGH_PAIRS:
        return known
    return known if 2 * len(known) >= min(len(model.channels), len(own)) else own


def other_channels(model: TrainedModel, used: Sequence[str]) -> list[str]:
    """What to tell a user whose channels are not those of the training data."""
    if len(model.channels) == 1 and len(used) > 1:
        return [f"the model knows single channels, and runs on each of these {len(used)}"]
    if (
        not model.any_channels
        or tuple(used) == model.channels
        or (model.derives_channels and {*used} <= {*model.channels})
    ):
        return []
    return [f"the model trained on {counted(len(model.channels), 'channel')}, and runs on {len(used)} ({some(used)})"]


def warn_if_unusual(model: TrainedModel, source: Source) -> None:
    """Compares amplitude and frequency, on windows spread over the recording, with the training data's."""
    fs, window = model.pipeline.fs, model.pipeline.length
    reasons = other_channels(model, source.channels)
    if source.fs < 0.7 * fs:
        reasons.append(f"it is sampled at {source.fs:g} Hz, not {fs:g}")
    source = source.converted(fs=fs)
    start, stop = max(source.stretches(), key=lambda stretch: stretch[1] - stretch[0])
    if stop - start >= window:
        starts = np.unique(np.linspace(start, stop - window, 16).astype(int))
        windows = np.stack([np.concatenate(list(source.chunks(at, at + window))) for at in starts])
        typical = np.median(signal_traits(windows, fs), axis=0)
        for value, (low, high), name, unit in zip(typical, model.usual, ("sd", "frequency"), ("µV", "Hz")):
            if not low / _UNUSUAL_FACTOR <= value <= high * _UNUSUAL_FACTOR:
                reasons.append(f"its {name} is {value:.3g} {unit}, against {low:.3g} to {high:.3g}")
    warn_unlike(model, source.name, reasons)


def warn_if_unjudged(name: str, found: Detections) -> None:
    """Silence must not pass for the absence of seizures."""
    if not found.allowed.any():
        warn(f"{name} is flat, clipped or too short throughout, so no alarm was possible.")
    elif (share := 1 - found.allowed[found.allowed.argmax() :].mean()) > 0.05:
        warn(f"{name} is flat or clipped for {share:.0%} of its length, where no alarm is possible.")


def warn_unlike(model: TrainedModel, name: str, reasons: Sequence[str]) -> None:
    if reasons:
        warn(f"{name} is unlike the training data ({model.data}): {'; '.join(reasons)}.")
