"""Finding recordings that hold the same samples: one file under two names, or a file and a cut from it."""

import collections
import hashlib
from collections.abc import Sequence

import numpy as np

from eegjax.data.recording import Source

_PROBE = 64  # samples by which a record is looked for in the others
_PROBES_TRIED = 8


def find_copies(records: Sequence[Source], among: Sequence[int]) -> list[tuple[int, int]]:
    """Pairs of records of which one begins as the other does, and goes on so to its end."""
    alike = collections.defaultdict(list)
    for index in among:
        if mark := _mark(records[index]):
            alike[mark].append(int(index))
    pairs = []
    for indices in alike.values():
        originals: list[int] = []
        for index in sorted(indices, key=lambda index: -records[index].samples):
            original = next((each for each in originals if _begins_with(records[each], records[index])), None)
            if original is None:
                originals.append(index)
            else:
                pairs.append((original, index))
    return sorted(pairs)


def sample_digest(record: Source) -> str:
    """Tells a recording again under another name, from a few stretches of it."""
    starts = np.linspace(0, max(record.samples - _PROBE, 0), _PROBES_TRIED).astype(int)
    probes = np.concatenate([record.read(start, min(start + _PROBE, record.samples)) for start in starts])
    return hashlib.sha256(probes.astype("<f4").tobytes()).hexdigest()[:16] if np.ptp(probes, axis=0).any() else ""


def _mark(record: Source) -> tuple[int, bytes] | None:
    """The first stretch that is not flat, and its place. A flat record is a copy of nothing."""
    start = 0
    while start < record.samples:
        probe = record.read(start, min(start + _PROBE, record.samples))
        if np.ptp(probe, axis=0).any():
            return start, hashlib.sha256(probe.tobytes()).digest()
        start = 2 * start + _PROBE
    return None


def _begins_with(longer: Source, shorter: Source) -> bool:
    return all(map(np.array_equal, longer.chunks(0, shorter.samples), shorter.chunks()))
