"""Choosing bipolar pairs so that every recorded scalp electrode is in at least one of them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from eegjax.data.channel_types import INTRACRANIAL, as_channels, labels_of
from eegjax.data.channels import Channels, eeg_channels, find_derivations, good_channels
from eegjax.data.electrodes import electrodes, spelled

# The position of each row of the 10-10 system from back to front, in steps of 10% of the head's arc.
_ROWS = {
    **{"N": 5, "FP": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0, "CP": -1, "TP": -1, "P": -2, "PO": -3},
    **{"O": -4, "I": -5, "AFF": 2.5, "FFC": 1.5, "FFT": 1.5, "FCC": 0.5, "FTT": 0.5, "CCP": -0.5, "TTP": -0.5},
    **{"CPP": -1.5, "TPP": -1.5, "PPO": -2.5, "POO": -3.5},
}
# These names do not follow the pattern of a row and a number.
_NEAREST_SITE = {
    "T1": "FT9",
    "T2": "FT10",
    "SP1": "FT9",
    "SP2": "FT10",
    "A1": "T9",
    "A2": "T10",
    "CB1": "PO9",
    "CB2": "PO10",
}
_EARS = ("A1", "A2")
_PAIRS_PER_ELECTRODE = 2
_MIN_CHANNELS_TO_PAIR = 3
_NEIGHBOUR_DISTANCE = 0.6  # Neighbours of the 10-20 system are about this far apart on the unit sphere.
_UNKNOWN_DISTANCE = 1.3  # This stands for the distance between electrodes whose places are unknown.


def covering_pairs(available: Channels, montage: Sequence[str]) -> list[str]:
    """Returns the pairs of `montage` that the `available` channels can give, and pairs for any electrodes left over.

    Each electrode that is left over is paired with its two nearest neighbours. A channel that cannot be paired is used
    as it was recorded. So are one or two channels on their own, since their difference would cancel a seizure that they
    share. Intracranial channels are in no pair, and are used only if there are no others.
    """
    channels = scalp_channels(available)
    if not channels:
        return list(eeg_channels(available))
    pairs = [pair for pair, derivation in zip(montage, find_derivations(channels, montage)) if derivation]
    if len(channels) < _MIN_CHANNELS_TO_PAIR and len(pairs) < len(channels):
        return list(channels)

    sites = _recorded_sites(channels)
    for site in sites:
        if site in _sites_in(pairs):
            continue
        neighbours = sorted((other for other in sites if other != site), key=lambda other: _distance(site, other))
        candidates = [f"{site}-{other}" for other in neighbours]
        derivable = [pair for pair, derivation in zip(candidates, find_derivations(channels, candidates)) if derivation]
        pairs += derivable[:_PAIRS_PER_ELECTRODE]
    unpaired = [channel for channel in channels if electrodes(channel)[0] in set(sites) - _sites_in(pairs)]
    return [*pairs, *unpaired] or list(channels)


def scalp_channels(available: Channels) -> tuple[str, ...]:
    """Returns the labels of the good EEG channels that are not intracranial."""
    return labels_of(channel for channel in good_channels(as_channels(available)) if channel.type not in INTRACRANIAL)


def unused_electrodes(available: Channels, used: Sequence[str]) -> list[str]:
    """Returns the `available` EEG channels with a scalp electrode, or another signal, that no channel in `used` has."""
    channels = eeg_channels(available)
    covered = _sites_in(used)
    on_scalp = scalp_channels(available)
    sites = _recorded_sites(on_scalp)
    spelled_in_used = {name for channel in used for name in spelled(channel)}

    def is_unused(channel: str) -> bool:
        if channel not in on_scalp:
            return spelled(channel)[0] not in spelled_in_used
        active, reference = electrodes(channel)
        return (active not in covered and active not in _EARS) or (reference in sites and reference not in covered)

    return [channel for channel in channels if is_unused(channel)]


def neighbour_weights(channels: Sequence[str]) -> np.ndarray:
    """Says which channels can confirm what an electrode picks up, as an array `(electrode, channel, other channel)`.

    The first axis has the two electrodes of a channel. The weight of another channel falls with its distance from that
    electrode. It is 0 if the other channel has the electrode too, since a fault of the electrode would show in both.
    """
    pairs = [electrodes(channel) for channel in channels]

    def weight(electrode: str, other: tuple[str, str]) -> float:
        if electrode in other:
            return 0.0
        distances = [_distance(electrode, site) for site in other if _position(electrode) and _position(site)]
        distance = sum(distances) / len(distances) if distances else _UNKNOWN_DISTANCE
        return math.exp(-0.5 * (distance / _NEIGHBOUR_DISTANCE) ** 2)

    return np.array([[[weight(pair[end], other) for other in pairs] for pair in pairs] for end in (0, 1)], np.float32)


def _recorded_sites(channels: Sequence[str]) -> list[str]:
    """Returns the scalp electrodes in `channels`. The ears count as references, and not as sites."""
    names = dict.fromkeys(name for channel in channels for name in electrodes(channel))
    return [name for name in names if _position(name) and name not in _EARS]


def _sites_in(channels: Sequence[str]) -> set[str]:
    return {name for channel in channels for name in electrodes(channel)}


def _distance(first: str, second: str) -> float:
    return round(math.dist(_position(first) or (), _position(second) or ()), 6)


def _position(site: str) -> tuple[float, float, float] | None:
    """Returns an electrode's approximate position on a unit sphere, or None if its name is not of the 10-5 system."""
    match = re.fullmatch(r"([A-Z]+?)(Z|\d+)(H?)", _NEAREST_SITE.get(site, site))
    if not match or match[1] not in _ROWS:
        return None
    row, number, is_half_step = match.groups()
    steps_from_midline = 0 if number == "Z" else math.ceil(int(number) / 2) - 0.5 * bool(is_half_step)
    if abs(_ROWS[row]) >= 4:
        steps_from_midline *= 4  # The outermost rows have only one electrode on each side.
    is_left = number != "Z" and int(number) % 2 == 1
    forward = math.radians(18 * _ROWS[row])
    sideways = math.radians(18 * steps_from_midline) * (-1 if is_left else 1)
    return math.cos(forward) * math.sin(sideways), math.sin(forward), math.cos(forward) * math.cos(sideways)
