"""Matching channels by label, and deriving the bipolar pairs that a recording lacks."""

import collections
from collections.abc import Sequence

import numpy as np

from eegjax.data.electrodes import COMMON_REFERENCES, electrodes, is_placeholder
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

# A derivation gives a channel as a signed sum of a recording's channels. It lists the index and sign of each.
Derivation = tuple[tuple[int, int], ...]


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


def find_derivations(available: Sequence[str], wanted: Sequence[str]) -> list[Derivation | None]:
    """Returns the derivation of each wanted channel, or None if there is none. Of equal labels, the first is used."""
    pairs = [electrodes(label) for label in available]
    links = collections.defaultdict(list)
    for index, (active, reference) in enumerate(pairs):
        if not is_placeholder(available[index]):
            links[active].append((reference, index, 1))
            links[reference].append((active, index, -1))
    derivations: list[Derivation | None] = []
    for label in wanted:
        active, reference = electrodes(label)
        same = [index for index, name in enumerate(available) if name == label]
        same += [index for index, pair in enumerate(pairs) if pair == (active, reference)]
        if reference in COMMON_REFERENCES:
            same += [i for i, pair in enumerate(pairs) if pair[0] == active and pair[1] in COMMON_REFERENCES]
        derivations.append(((same[0], 1),) if same else _shortest_path(links, active, reference))
    return derivations


def require_derivations(owner: str, available: Sequence[str], wanted: Sequence[str]) -> list[Derivation]:
    """Returns the derivation of each wanted channel, or raises an error that names the missing ones."""
    derivations = find_derivations(available, wanted)
    missing = [label for label, derivation in zip(wanted, derivations) if not derivation]
    if missing:
        raise MissingChannelsError(owner, missing, available)
    return [derivation for derivation in derivations if derivation]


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
