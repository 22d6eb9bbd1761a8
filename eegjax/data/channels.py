"""Choosing channels, matching them by label, and deriving the bipolar pairs that a recording lacks."""

import collections
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from eegjax.data.channel_types import INTRACRANIAL, Channel, as_channels, labels_of
from eegjax.data.electrodes import COMMON_REFERENCES, is_placeholder, newer_name, spelled
from eegjax.errors import UserError, short_list

_BIPOLAR_18 = (
    *("FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP1-F3", "F3-C3", "C3-P3", "P3-O1"),
    *("FP2-F4", "F4-C4", "C4-P4", "P4-O2", "FP2-F8", "F8-T8", "T8-P8", "P8-O2", "FZ-CZ", "CZ-PZ"),
)
_BASAL = ("T7-FT9", "FT9-FT10", "FT10-T8")
MONTAGES = {
    "bipolar18": _BIPOLAR_18,
    "chbmit21": (*_BIPOLAR_18, *_BASAL),
    "chbmit23": (*_BIPOLAR_18, "P7-T7", *_BASAL, "T8-P8"),
}
_LAYOUTS_TRIED = 20

# A derivation gives a channel as a signed sum of a recording's channels. It lists the index and sign of each.
Derivation = tuple[tuple[int, int], ...]
# The types of bare labels are inferred from the labels.
Channels = Sequence[str] | Sequence[Channel]


class MissingChannelsError(UserError):
    def __init__(self, owner: str, missing: Sequence[str], available: Sequence[str]):
        self.missing = tuple(missing)
        super().__init__(
            f"{owner} lacks {short_list(missing, 24)}, and its channels ({short_list(available, 32)}) cannot be "
            "combined to give that. Choose other channels."
        )


def channel_names(channels: str | Sequence[str]) -> tuple[str, ...]:
    """Returns channel labels from a list, from comma-separated text, or from the name of a montage."""
    words = channels.split(",") if isinstance(channels, str) else channels
    names = tuple(name for word in words for name in MONTAGES.get(word.strip().lower(), [word.strip()]))
    if not names:
        raise UserError("The list of channels is empty. Name at least one.")
    return names


def wanted_channels(channels: str | Channels) -> tuple[Channel, ...]:
    """Returns channels as they are, and otherwise those that `channel_names` gives."""
    if channels and all(isinstance(channel, Channel) for channel in channels):
        return as_channels(channels)
    return as_channels(channel_names(channels))  # type: ignore[arg-type]


def choose_channels(recordings: Iterable[Sequence[Channel]], *, prefer_bipolar: bool = False) -> tuple[Channel, ...]:
    """Returns the channels to read if none are asked for, given all channels of each recording.

    They are the most good EEG channels that every recording can give, either as recorded or as bipolar pairs. The
    result is empty if the recordings have none in common.
    """
    layouts = collections.Counter(good_channels(channels) for channels in recordings)

    def given_by_all(wanted: Sequence[Channel]) -> tuple[Channel, ...]:
        derivations = [find_derivations(layout, wanted) for layout in layouts]
        return tuple(channel for channel, *ways in zip(wanted, *derivations) if all(ways))

    shared = max((given_by_all(layout) for layout, _ in layouts.most_common(_LAYOUTS_TRIED)), key=len)
    on_scalp = [[channel for channel in layout if channel.type not in INTRACRANIAL] for layout in layouts]
    bipolar = as_channels(_BIPOLAR_18)
    derivations = [find_derivations(layout, bipolar) for layout in on_scalp]
    pairs = tuple(pair for pair, *ways in zip(bipolar, *derivations) if all(ways))
    return pairs if len(pairs) > (0 if prefer_bipolar else len(shared)) else shared


def good_channels(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Returns a recording's good EEG channels, with the first of equal labels. Without any, it returns the others."""
    chosen = [channel for channel in channels if channel.is_good]
    chosen = chosen or [channel for channel in channels if not channel.bad] or list(channels)
    first_of_label: dict[str, Channel] = {}
    for channel in chosen:
        first_of_label.setdefault(channel.label, channel)
    return tuple(first_of_label.values())


def eeg_channels(channels: Channels) -> tuple[str, ...]:
    """Returns the labels of `good_channels`."""
    return labels_of(good_channels(as_channels(channels)))


def find_derivations(available: Channels, wanted: Channels) -> list[Derivation | None]:
    """Returns the derivation of each wanted channel, or None if there is none.

    Of equal labels, the first is used. An exact name beats an alias such as T3 for T7, and only scalp electrodes have
    aliases.
    """
    return list(_derivations(as_channels(available), as_channels(wanted)))


@functools.lru_cache(maxsize=256)  # The files of a folder mostly have the same channels.
def _derivations(channels: tuple[Channel, ...], wanted: tuple[Channel, ...]) -> list[Derivation | None]:
    by_label = {channel.label: ((index, 1),) for index, channel in reversed(list(enumerate(channels)))}
    exact, by_alias = _Montage(channels, aliases=False), _Montage(channels, aliases=True)
    return [by_label.get(channel.label) or exact.derive(channel) or by_alias.derive(channel) for channel in wanted]


def require_derivations(owner: str, available: Channels, wanted: Channels) -> list[Derivation]:
    """Returns the derivation of each wanted channel, or raises an error that names the missing ones."""
    derivations = find_derivations(available, wanted)
    missing = [channel.label for channel, derivation in zip(as_channels(wanted), derivations) if not derivation]
    if missing:
        raise MissingChannelsError(owner, missing, labels_of(as_channels(available)))
    return [derivation for derivation in derivations if derivation]


class _Montage:
    """A recording's channels as links between electrodes. With `aliases`, it has only the scalp, by its newer names."""

    def __init__(self, channels: Sequence[Channel], *, aliases: bool):
        self._aliases = aliases
        self._links: dict[str, list[tuple[str, int, int]]] = collections.defaultdict(list)
        for index, channel in enumerate(channels):
            if pair := self._electrodes(channel):
                active, reference = pair
                self._links[active].append((reference, index, 1))
                self._links[reference].append((active, index, -1))

    def derive(self, wanted: Channel) -> Derivation | None:
        if not (pair := self._electrodes(wanted._replace(reference=""))):
            return None
        active, reference = pair
        recorded = [(other, index) for other, index, sign in self._links.get(active, []) if sign == 1]
        same = [index for other, index in recorded if other == reference]
        if reference in COMMON_REFERENCES:
            same += [index for other, index in recorded if other in COMMON_REFERENCES]
        return ((same[0], 1),) if same else _shortest_path(self._links, active, reference)

    def _electrodes(self, channel: Channel) -> tuple[str, str] | None:
        if is_placeholder(channel.label) or (self._aliases and channel.type in INTRACRANIAL):
            return None
        active, reference = spelled(channel.label)[0], channel.referred_to
        return (newer_name(active), newer_name(reference)) if self._aliases else (active, reference)


def combine(signal: np.ndarray, derivations: Sequence[Derivation]) -> np.ndarray:
    """Computes the derived channels from the last axis of `signal`."""
    if list(derivations) == [((index, 1),) for index in range(signal.shape[-1])]:
        return signal
    first_indices, first_signs = zip(*(derivation[0] for derivation in derivations))
    derived = signal.take(first_indices, axis=-1) * np.array(first_signs, signal.dtype)
    if all(len(derivation) == 1 for derivation in derivations):
        return derived
    derived += 0  # This turns -0.0 into 0.0, as a sum does. Records are identified by the bytes of their samples.
    for channel, derivation in enumerate(derivations):
        for index, sign in derivation[1:]:
            derived[..., channel] += sign * signal[..., index]
    return derived


def _shortest_path(links: dict[str, list[tuple[str, int, int]]], start: str, goal: str) -> Derivation | None:
    """Finds the shortest chain of channels between two electrodes. Voltages add along it: (A − B) + (B − C) = A − C."""
    paths: dict[str, Derivation] = {start: ()}
    queue = collections.deque([start])
    while queue and goal not in paths:
        here = queue.popleft()
        for there, index, sign in links.get(here, []):
            if there not in paths:
                paths[there] = (*paths[here], (index, sign))
                queue.append(there)
    return paths.get(goal) or None
