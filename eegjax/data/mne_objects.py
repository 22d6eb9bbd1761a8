"""Reading the channels, annotations and times of an MNE `Raw` or `Epochs`, without importing MNE."""

import datetime
import re
from typing import Any

from eegjax.data import fields
from eegjax.data.channel_types import EEG_TYPES, Channel, labels_of, typed
from eegjax.data.channels import good_channels
from eegjax.errors import UserError, short_list, warn


def channels_of(instance: Any) -> tuple[Channel, ...]:
    """Returns the channels with their stated types. The type "eeg" states nothing, since it is MNE's default."""
    return tuple(
        Channel(label, "" if kind == "eeg" else kind, bad=label in instance.info["bads"])
        for label, kind in zip(instance.ch_names, instance.get_channel_types())
    )


def good_eeg_channels(instance: Any, name: str) -> list[str]:
    """Returns the channels that are EEG by both type and label, and are not marked bad."""
    channels = [channel for channel in channels_of(instance) if channel.type in ("", *EEG_TYPES) and not channel.bad]
    if not channels:
        raise UserError(f"{name}: there is no good EEG channel. See MNE's set_channel_types().")
    chosen = labels_of(good_channels(typed(channels)))
    if mistyped := [channel.label for channel in channels if channel.label not in chosen]:
        warn(f"{name}: left out, as not EEG by their labels: {short_list(mistyped)}.")
    return list(chosen)


def annotations_of(raw: Any) -> list[tuple[float, float, str]]:
    """Returns each annotation's onset and duration in seconds, and its text."""
    one_sample = 1.5 / raw.info["sfreq"]  # Some formats give a mere marker the length of one sample.
    return [
        (
            # A Raw counts onsets from the start of acquisition, which cropping does not move.
            float(annotation["onset"] - raw.first_time),
            float(annotation["duration"]) if annotation["duration"] > one_sample else 0.0,
            re.sub("^Comment/", "", annotation["description"]),
        )
        for annotation in raw.annotations
    ]


def gaps_of(raw: Any) -> fields.Pairs:
    """Returns the start and end, in seconds, of each stretch in which acquisition was paused."""
    skips = [(max(onset, 0), onset + length) for onset, length, text in annotations_of(raw) if text == "BAD_ACQ_SKIP"]
    return fields.gaps("The Raw", skips, raw.n_times / raw.info["sfreq"])


def start_of(raw: Any) -> str | None:
    """Returns the date and time of the first sample, if the Raw has one.

    MNE calls every date UTC, although most formats hold the local time. So the result has an offset only if the Raw
    states one.
    """
    if not raw.info["meas_date"]:
        return None
    start = raw.info["meas_date"] + datetime.timedelta(seconds=raw.first_time)
    try:
        return str(start.astimezone(datetime.datetime.strptime(raw.info.get("utc_offset") or "", "%z").tzinfo))
    except ValueError:
        return str(start.replace(tzinfo=None))
