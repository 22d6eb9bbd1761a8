"""Reading the channels, annotations and times of an MNE `Raw` or `Epochs`, without importing MNE."""

import datetime
import re
from typing import Any

from eegjax.data import fields
from eegjax.data.electrodes import not_eeg
from eegjax.errors import UserError, short_list, warn


def unwanted(instance: Any) -> dict[str, str]:
    """Returns the channels that are not good EEG by their type or status, each with the reason."""
    kinds = dict(zip(instance.ch_names, instance.get_channel_types()))
    others = {label: f"of type {kind}" for label, kind in kinds.items() if kind not in ("eeg", "seeg", "ecog", "dbs")}
    return {**others, **dict.fromkeys(instance.info["bads"], "marked bad")}


def good_eeg_channels(instance: Any, name: str) -> list[str]:
    """Returns the channels that are EEG by both type and label, and are not marked bad."""
    others = unwanted(instance)
    channels = [label for label in instance.ch_names if label not in others]
    if not channels:
        raise UserError(f"{name}: there is no good EEG channel. See MNE's set_channel_types().")
    # Most of MNE's readers call every channel EEG.
    mistyped = not_eeg(channels)
    if not mistyped or len(mistyped) == len(channels):
        return channels
    warn(f"{name}: left out, as not EEG by their labels: {short_list(mistyped)}.")
    return [label for label in channels if label not in mistyped]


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
    """Returns the date and time of the first sample, if the Raw has one."""
    date = raw.info["meas_date"]
    return str(date.replace(tzinfo=None) + datetime.timedelta(seconds=raw.first_time)) if date else None
