"""Choosing the channels of a recording that a model runs on."""

import os
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.channel_types import Channel
from eegjax.data.channels import (
    MONTAGES,
    Channels,
    MissingChannelsError,
    eeg_channels,
    find_derivations,
    require_derivations,
)
from eegjax.data.electrodes import is_scalp
from eegjax.data.formats.signal_files import OpenedFile
from eegjax.data.montages import covering_pairs, scalp_channels, unused_electrodes
from eegjax.data.recording import Recording, Source
from eegjax.detection.trained_model import Network
from eegjax.errors import UserError, short_list, warn

_ENOUGH_PAIRS = 4


def open_for(
    network: Network, recording: Recording | str | os.PathLike[str], channel: str | None, fs: float | None
) -> tuple[Source, Sequence[str]]:
    """Returns the recording with only the channels that the network's are derived from, and the network's channels."""
    if not isinstance(recording, Recording):
        return source_for(network, OpenedFile(Path(recording).expanduser(), fs), channel)
    if fs not in (None, recording.fs):
        warn(f"fs={fs:g} has no effect, because {recording.name} has its own rate of {recording.fs:g} Hz.")
    source = Source.of(recording)
    wanted = choose_channels(network, source.name, source.typed_channels, channel)
    return source.converted(_channels_to_read(source.name, source.typed_channels, wanted)), wanted


def source_for(network: Network, opened: OpenedFile, channel: str | None) -> tuple[Source, Sequence[str]]:
    """Does what `open_for` does, for a file that is open already."""
    try:
        wanted = choose_channels(network, opened.path.name, opened.good, channel)
        if all(find_derivations(opened.good, wanted)):
            return opened.source(_channels_to_read(str(opened.path), opened.good, wanted)), wanted
        return opened.source(wanted), wanted
    except MissingChannelsError as error:
        if channel is not None:
            raise
        raise UserError(
            f"{opened.path} lacks {short_list(error.missing, 24)}, which the model needs. "
            "Train one on channels that the "
            "file has (--config.data.channels), or one that takes any (--config=best)."
        ) from error


def choose_channels(network: Network, name: str, available: Channels, channel: str | None) -> Sequence[str]:
    """Returns the channels to run on, and warns of the EEG channels of the recording `name` that are then unused."""
    needs_its_own = len(network.channels) > 1 and not network.any_channels
    if channel is not None:
        if needs_its_own:
            raise UserError(f"This model needs all its {len(network.channels)} channels, so one cannot be chosen.")
        return [channel]
    wanted = network.channels if needs_its_own else _channels_for_set_model(network, available)
    if not scalp_channels(available) and all(map(is_scalp, network.channels)) and set(wanted) != set(network.channels):
        warn(f"{name} seems to be intracranial, and the model was trained on the scalp.")
    unused = unused_electrodes(available, wanted)
    if unused and all(find_derivations(available, wanted)):
        warn(f"{name}: the model does not use {short_list(unused, 24)}, so it cannot see a seizure that is only there.")
    return wanted


def _channels_for_set_model(network: Network, available: Channels) -> Sequence[str]:
    """Prefers the channels that the network was trained on, unless the recording can give only a few of them."""
    if network.all_electrodes and network.any_channels:
        return covering_pairs(available, MONTAGES["bipolar18"])
    recorded = eeg_channels(available)
    known = [
        label
        for label, derivation in zip(network.channels, find_derivations(available, network.channels))
        if derivation
    ]
    if network.derives_channels and len(known) >= _ENOUGH_PAIRS:
        return known
    has_half = 2 * len(known) >= min(len(network.channels), len(recorded))
    return known if has_half else recorded


def _channels_to_read(name: str, available: Sequence[Channel], wanted: Sequence[str]) -> list[Channel]:
    """Returns the channels that `wanted` is derived from. Scalp channels are preferred to contacts of the same name."""
    scalp_labels = set(scalp_channels(available))
    on_scalp = [channel for channel in available if channel.label in scalp_labels]
    is_recorded = set(wanted) <= {channel.label for channel in available}
    channels = on_scalp if not is_recorded and all(find_derivations(on_scalp, wanted)) else available
    derivations = require_derivations(name, channels, wanted)
    return list(dict.fromkeys(channels[index] for derivation in derivations for index, _ in derivation))
