"""What eegjax takes from an MNE `Raw` or `Epochs`, without importing MNE."""

import datetime
import re
from typing import Any

from eegjax.data import fields
from eegjax.data.electrodes import not_eeg
from eegjax.errors import UserError, short_list, warn


def unwanted(held: Any) -> dict[str, str]:
    """The channels that are not good EEG by their type or status, and why."""
    kinds = dict(zip(held.ch_names, held.get_channel_types()))
    others = {label: f"of type {kind}" for label, kind in kinds.items() if kind not in ("eeg", "seeg", "ecog", "dbs")}
    return {**others, **dict.fromkeys(held.info["bads"], "marked bad")}


def good_eeg_channels(held: Any, name: str) -> list[str]:
    others = unwanted(held)
    channels = [label for label in held.ch_names if label not in others]
    if not channels:
        raise UserError(f"{name}: there is no good EEG channel. See MNE's set_channel_types().")
    # Most of MNE's readers call every channel EEG.
    mistyped = not_eeg(channels)
    if not mistyped or len(mistyped) == len(channels):
        return channels
    warn(f"{name}: left out, as not EEG by their labels: {short_list(mistyped)}.")
    return [label for label in channels if label not in mistyped]


def annotations_of(raw: Any) -> list[tuple[float, float, str]]:
    one_sample = 1.5 / raw.info["sfreq"]  # the length that some formats give a mere marker
    return [
        (
            # A Raw counts onsets from the start of acquisition, which cropping does not move.
            float(each["onset"] - raw.first_time),
            float(each["duration"]) if each["duration"] > one_sample else 0.0,
            re.sub("^Comment/", "", each["description"]),
        )
        for each in raw.annotations
    ]


def gaps_of(raw: Any) -> fields.Pairs:
    skips = [(max(onset, 0), onset + length) for onset, length, text in annotations_of(raw) if text == "BAD_ACQ_SKIP"]
    return fields.gaps("The Raw", skips, raw.n_times / raw.info["sfreq"])


def start_of(raw: Any) -> str | None:
    date = raw.info["meas_date"]
    return str(date.replace(tzinfo=None) + datetime.timedelta(seconds=raw.first_time)) if date else None
