"""Storing a recording's EEG for its review page, in parts that the page loads on demand.

A part is the Base64 text of three arrays: the lowest value of each block as float32 `(channel, block)`, the step
between its levels in the same form, and each sample's level as a byte `(channel, block, sample)`. A block is about a
second long. The signal is not filtered, since the reader chooses the filters. pages/review_signal.js decodes it.
"""

import base64
import concurrent.futures
import dataclasses
import hashlib
import math
import os
import re
import shutil
import threading
import urllib.parse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.errors import warn

_BLOCKS_IN_PART = 120
_SECONDS_AROUND_EVENTS = 60
_MAX_BYTES_IN_PAGE = 18_000_000
_FULL_FS, _REDUCED_FS = 256, 128
_MAX_BYTES_AT_FULL_FS = 100_000_000
# The EEG must leave this many bytes of the disk free, or else room for this many more recordings like it.
_BYTES_LEFT_FREE, _RECORDINGS_LEFT_FREE = 5_000_000_000, 100
_MAX_THREADS = 3  # Reading is a third of the work, and cannot be shared.
# A page that is opened as a local file may not fetch other files, but it may run them as scripts.
_SCRIPT = 'document.currentScript.eegPart = "{}";'
_SIDE_FILE = re.compile(r"[0-9a-f]{12}-\d+\.(js|tmp)")


class EegChoice(NamedTuple):
    """How much EEG the user wants a review page to have."""

    extent: str = "all"  # or "events", or "none"
    fs: float | None = None  # By default it is high for a short recording, and lower for a long one.


class StoredEeg(NamedTuple):
    content: dict[str, Any]  # what the page needs to find and decode the parts
    bytes: int


def store_eeg(folder: Path, source: Source, events: Sequence[tuple[float, float]], choice: EegChoice) -> StoredEeg:
    """Encodes the chosen EEG. It goes into the page if it is small enough, and otherwise into files in `folder`.

    `events` are the starts and ends, in seconds, of what must be shown with the extent "events".
    """
    stored = _at_rate(source, choice.fs or _FULL_FS)
    numbers = _parts_for(stored, events, choice.extent)
    if choice.fs is None and _size(stored, numbers) > _MAX_BYTES_AT_FULL_FS:
        stored = _at_rate(source, _REDUCED_FS)
        numbers = _parts_for(stored, events, choice.extent)
    size = _size(stored, numbers)
    key = _key(stored)
    files = {number: folder / f"{key}-{number}.js" for number in numbers if size > _MAX_BYTES_IN_PAGE}
    _remove_other_parts(folder, keep=set(files.values()))

    # Another threshold or model shows the same EEG, so the files of an earlier command are used again.
    missing = [number for number, path in files.items() if not _is_complete(path, _size(stored, [number]))]
    free = shutil.disk_usage(folder.parent).free
    needed = _size(stored, missing) if files else size
    if needed + min(_BYTES_LEFT_FREE, _RECORDINGS_LEFT_FREE * needed) > free:
        less = "events" if choice.extent == "all" else "none"
        warn(
            f"The EEG of {source.name} would take {size / 1e6:,.0f} MB, and the disk has only {free / 1e6:,.0f} MB "
            f"free. Its page is written as with --eeg={less}."
        )
        return store_eeg(folder, source, events, choice._replace(extent=less))
    with concurrent.futures.ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1)) as threads:
        list(threads.map(lambda number: _write_part(files[number], _encode(stored, number)), missing))

    content = {
        "fs": stored.fs,
        "channels": stored.channels,
        "stretches": stored.stretches(),
        "blockSamples": _block_samples(stored),
        "partSamples": _part_samples(stored),
        "extent": choice.extent,
        "inPage": {number: _encode(stored, number) for number in numbers if number not in files},
        "inFiles": list(files),
        "folder": urllib.parse.quote(folder.name, errors="surrogateescape"),
        "folderName": folder.name,
        "key": key,
    }
    return StoredEeg(content, size)


def _at_rate(source: Source, fs: float) -> Source:
    """Lowers the rate to about `fs`. It divides by a whole number, which is several times as fast as any other."""
    lock = threading.Lock()

    def read(start: int, stop: int) -> np.ndarray:
        # Several threads may resample at once, but not every format can be read so.
        with lock:
            return source.read(start, stop)

    return dataclasses.replace(source, read=read).converted(fs=source.fs / max(1, round(source.fs / fs)))


def _block_samples(source: Source) -> int:
    return math.ceil(source.fs)


def _part_samples(source: Source) -> int:
    return _BLOCKS_IN_PART * _block_samples(source)


def _span_of(source: Source, number: int) -> tuple[int, int]:
    """Returns the first sample of a part, and the one after its last."""
    return number * _part_samples(source), min((number + 1) * _part_samples(source), source.samples)


def _parts_for(source: Source, events: Sequence[tuple[float, float]], extent: str) -> list[int]:
    """Returns the numbers of the parts to store. One that lies wholly in a gap is never stored."""

    def covering(spans: Sequence[tuple[float, float]]) -> set[int]:
        length = _part_samples(source)
        return {number for start, stop in spans for number in range(int(start // length), math.ceil(stop / length))}

    recorded = covering(source.stretches())
    around = _SECONDS_AROUND_EVENTS
    near_events = covering([((start - around) * source.fs, (end + around) * source.fs) for start, end in events])
    return sorted({"all": recorded, "events": recorded & near_events, "none": set()}[extent])


def _size(source: Source, numbers: Sequence[int]) -> int:
    """Returns the length of the Base64 text of some parts."""
    block = _block_samples(source)
    spans = (_span_of(source, number) for number in numbers)
    blocks = sum(math.ceil((stop - start) / block) for start, stop in spans)
    return 4 * math.ceil(blocks * len(source.channels) * (block + 8) / 3)


def _key(source: Source) -> str:
    """Returns a name for the side files that changes whenever their content would."""
    # A source without a stamp may have changed in any way.
    stamp = source.stamp or np.random.default_rng().bytes(8)
    layout = (stamp, source.channels, source.fs, source.samples, source.gaps, _BLOCKS_IN_PART)
    return hashlib.sha256(ascii(layout).encode()).hexdigest()[:12]


def _encode(source: Source, number: int) -> str:
    start, stop = _span_of(source, number)
    signal = np.array(source.read(start, stop).T, np.float32, order="C")
    if not np.isfinite(signal).all():
        signal = np.nan_to_num(signal, posinf=0, neginf=0)
    _bridge_gaps(signal, np.round(np.reshape(source.gaps, (-1, 2)) * source.fs).astype(int) - start)
    block = _block_samples(source)
    if missing := -signal.shape[1] % block:
        signal = np.pad(signal, ((0, 0), (0, missing)), mode="edge")

    blocks = signal.reshape(len(signal), -1, block)
    lowest = blocks.min(axis=2, keepdims=True)
    steps = np.maximum(blocks.max(axis=2, keepdims=True) - lowest, 1e-20) / 255
    blocks -= lowest
    blocks /= steps
    levels = np.rint(blocks, out=blocks).astype(np.uint8)
    return base64.b64encode(lowest.astype("<f4").tobytes() + steps.astype("<f4").tobytes() + levels.tobytes()).decode()


def _bridge_gaps(signal: np.ndarray, gaps: np.ndarray) -> None:
    """Fills each gap of `(channel, time)` from its two sides. Its zeros would widen the range of a block beside it."""
    length = signal.shape[1]
    for start, stop in gaps[(gaps[:, 1] > 0) & (gaps[:, 0] < length)]:
        middle = np.clip((start + stop) // 2, 0, length)
        if start > 0:
            signal[:, start:middle] = signal[:, [start - 1]]
        if stop < length:
            signal[:, middle:stop] = signal[:, [stop]]


def _write_part(path: Path, text: str) -> None:
    # `atomic` would wait for the disk after each of hundreds of files. One that a power cut leaves short is made again.
    path.parent.mkdir(exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.write_bytes(_SCRIPT.format(text).encode())
    draft.replace(path)


def _is_complete(path: Path, part_bytes: int) -> bool:
    return path.is_file() and path.stat().st_size == len(_SCRIPT.format("")) + part_bytes


def _remove_other_parts(folder: Path, keep: set[Path]) -> None:
    if not folder.is_dir():
        return
    for path in folder.iterdir():
        if _SIDE_FILE.fullmatch(path.name) and path not in keep:
            path.unlink()
    if not any(folder.iterdir()) and not folder.is_symlink():
        folder.rmdir()
