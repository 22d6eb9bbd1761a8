"""Finding recordings that hold the same samples: one file under two names, or a file and a cut from it."""

import collections
import hashlib
from collections.abc import Sequence

import numpy as np

from eegjax.data.recording import Source

_PROBE = 64  # the number of samples that are compared to find candidates
_PROBES_TRIED = 8


def find_copies(records: Sequence[Source], among: Sequence[int]) -> list[tuple[int, int]]:
    """Returns pairs (original, copy) of record indices, where the copy equals the original or its beginning."""
    candidates = collections.defaultdict(list)
    for index in among:
        if probe := _first_varying_probe(records[index]):
            candidates[probe].append(int(index))
    pairs = []
    for indices in candidates.values():
        originals: list[int] = []
        for index in sorted(indices, key=lambda index: -records[index].samples):
            original = next((each for each in originals if _begins_with(records[each], records[index])), None)
            if original is None:
                originals.append(index)
            else:
                pairs.append((original, index))
    return sorted(pairs)


def sample_digest(record: Source) -> str:
    """Returns a hash of a few stretches of a record, by which it is recognised under another name."""
    starts = np.linspace(0, max(record.samples - _PROBE, 0), _PROBES_TRIED).astype(int)
    probes = np.concatenate([record.read(start, min(start + _PROBE, record.samples)) for start in starts])
    return hashlib.sha256(probes.astype("<f4").tobytes()).hexdigest()[:16] if np.ptp(probes, axis=0).any() else ""


def _first_varying_probe(record: Source) -> tuple[int, bytes] | None:
    """Returns the start and hash of the first probe that is not flat. A flat record is no copy of another."""
    start = 0
    while start < record.samples:
        probe = record.read(start, min(start + _PROBE, record.samples))
        if np.ptp(probe, axis=0).any():
            return start, hashlib.sha256(probe.tobytes()).digest()
        start = 2 * start + _PROBE
    return None


def _begins_with(longer: Source, shorter: Source) -> bool:
    return all(map(np.array_equal, longer.chunks(0, shorter.samples), shorter.chunks()))
