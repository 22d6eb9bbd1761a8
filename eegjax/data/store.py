"""The HDF5 store: recordings of one rate and one montage, end to end. docs/formats.md has the layout."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock
import h5py
import numpy as np

from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.errors import UserError
from eegjax.files import check_version, to_json_types
from eegjax.progress import SILENT, Progress

FORMAT = "eegjax-store"
VERSION = 1
_RECORD_FIELDS = ("name", "subject", "label", "samples", "events", "gaps", "start_time")
_PROVENANCE_FIELDS = ("origin", "passed_over", "part", "source")


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Recordings and what is known about them as a whole, on disk in any format."""

    kind: str  # "bonn", "chbmit", "siena", "tusz" or "other"
    title: str
    records: Sequence[Source]
    simulated: bool = False
    # What a user of the data must be told, such as which records were left out and the seizures in them.
    notes: Sequence[str] = ()
    fingerprint: str = ""
    path: Path | None = None

    @property
    def fs(self) -> float:
        return self.records[0].fs

    @property
    def channels(self) -> tuple[str, ...]:
        return self.records[0].channels

    @property
    def continuous(self) -> bool:
        """Whether seizures are marked as events, rather than by one label a record."""
        return self.records[0].label is None


def open_store(path: str | Path) -> Dataset:
    """Opens a store. Its `records` read their samples on demand; `record.load()` gives a `Recording`."""
    path = Path(path).expanduser().resolve()
    if not path.is_file():
        unfinished = " Preparing it was interrupted: run that command again." if _partial(path).exists() else ""
        raise UserError(f"There is no store {path}.{unfinished}")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != FORMAT:
                raise UserError(f"{path} is an HDF5 file, but not a store. Make one with `eegjax prepare`.")
            check_version(path, int(file.attrs["version"]), VERSION)
            manifest, digests = file["manifest"][()], file["sha256"][()]
    except (OSError, KeyError) as error:
        raise UserError(f"{path} is not a store, or is damaged ({error}). Prepare it again.") from error
    if not digests.any(axis=1).all():
        raise UserError(f"{path} is unfinished. Run the `eegjax prepare` command that began it again.")
    about = json.loads(manifest)
    # The file is opened once for all records, and closed when the last of them is dropped.
    signal = h5py.File(path, "r", locking=False)["signal"]
    records, offset = [], 0
    for entry, provenance in zip(about["records"], about.get("provenance") or itertools.repeat({})):
        entry["events"] = tuple(Event(*event) for event in entry["events"])
        entry["gaps"] = tuple(tuple(gap) for gap in entry["gaps"])
        read = functools.partial(_read, signal, offset, entry["samples"])
        shared = {"fs": about["fs"], "channels": tuple(about["channels"]), "simulated": about["simulated"]}
        # Earlier releases stored subjects and labels as they were given, numbers too.
        texts = {name: None if entry[name] is None else str(entry[name]) for name in ("name", "subject", "label")}
        records.append(Source(read=read, **shared, **{**entry, **texts}, **provenance))
        offset += entry["samples"]
    content = json.dumps([about["fs"], about["channels"], about["records"]]).encode() + digests.tobytes()
    if any(record.part or record.source for record in records):
        content += json.dumps([(record.part, record.source) for record in records]).encode()
    fingerprint = hashlib.sha256(content).hexdigest()
    return Dataset(about["kind"], about["title"], records, about["simulated"], about["notes"], fingerprint, path)


def save_store(path: Path, dataset: Dataset, overwrite: bool = False, progress: Progress = SILENT) -> None:
    """Writes `dataset` a record at a time. Called again after an interruption, it writes only the rest.

    The file is laid out in full first, and samples then go straight to their place in it. HDF5's own
    structures never change after that, so no kill can damage them. A record's checksum is written
    once its samples are on disk, and marks it as finished.
    """
    _check_records(dataset.records)
    path.parent.mkdir(parents=True, exist_ok=True)
    manifest = _manifest(dataset)
    stamp = plan_stamp(dataset)
    lock = path.with_name(f".{path.name}.lock")
    with filelock.FileLock(lock):
        if path.exists() and _stamp_of(path) == stamp:
            return
        if path.exists() and not overwrite and not _holds_the_same(path, manifest, dataset.records):
            raise UserError(f"{path} exists and holds something else. Choose another name, or use --overwrite.")
        partial = _partial(path)
        if _stamp_of(partial) != stamp:
            _lay_out(partial, dataset, manifest, stamp)
        _fill(partial, dataset.records, progress)
        partial.replace(path)
        with contextlib.suppress(OSError):
            lock.unlink()


def plan_stamp(dataset: Dataset) -> str:
    """Differs between two data sets whenever their stores would."""
    stamps = [record.stamp or _digest(record).hex() for record in dataset.records]
    return hashlib.sha256(json.dumps([VERSION, _manifest(dataset), stamps]).encode()).hexdigest()


def _read(signal: h5py.Dataset, offset: int, samples: int, start: int, stop: int) -> np.ndarray:
    return signal[offset + start : offset + min(stop, samples)]


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _manifest(dataset: Dataset) -> str:
    about: dict[str, Any] = {
        name: getattr(dataset, name) for name in ("kind", "title", "simulated", "notes", "fs", "channels")
    }
    about["records"] = [{name: getattr(record, name) for name in _RECORD_FIELDS} for record in dataset.records]
    if any(record.origin or record.part or record.source for record in dataset.records):
        about["provenance"] = [
            {name: getattr(record, name) for name in _PROVENANCE_FIELDS} for record in dataset.records
        ]
    return json.dumps(to_json_types(about))


def _check_records(records: Sequence[Source]) -> None:
    if not records:
        raise UserError("There are no recordings to store.")
    first, names = records[0], set()
    for record in records:
        if record.name in names:
            raise UserError(f"Two recordings are named '{record.name}'. Give each its own name.")
        names.add(record.name)
        if (record.fs, record.channels) != (first.fs, first.channels):
            raise UserError(f"{record.name} and {first.name} differ in rate or channels; a store has one of each.")
        if (record.label is None) != (first.label is None):
            raise UserError(f"Only one of {record.name} and {first.name} has a label. Label all or none.")


def _holds_the_same(path: Path, manifest: str, records: Sequence[Source]) -> bool:
    """Whether a store differs in its notes alone, as one may that an earlier release prepared."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            there, digests = json.loads(file["manifest"][()]), file["sha256"][()]
    except (OSError, KeyError, ValueError):
        return False
    alike = all(there.get(name) == json.loads(manifest)[name] for name in ("title", "fs", "channels", "records"))
    return alike and all(_digest(record) == digest.tobytes() for record, digest in zip(records, digests))


def _stamp_of(path: Path) -> str | None:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return file.attrs.get("stamp")
    except OSError:
        return None


def _lay_out(path: Path, dataset: Dataset, manifest: str, stamp: str) -> None:
    shape = (sum(record.samples for record in dataset.records), len(dataset.channels))
    path.unlink(missing_ok=True)
    needed, free = 4 * shape[0] * shape[1], shutil.disk_usage(path.parent).free
    if needed > free:
        raise UserError(f"{path} needs {needed / 2**30:.1f} GiB, and the disk has {free / 2**30:.1f} free.")
    placed_at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    placed_at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    draft = path.with_name(f".{path.name}.tmp")
    with h5py.File(draft, "w", locking=False) as file:
        file.attrs.update(format=FORMAT, version=VERSION, stamp=stamp)
        file["manifest"] = manifest
        file["sha256"] = np.zeros((len(dataset.records), 32), np.uint8)
        file.create_dataset("signal", shape, "<f4", dcpl=placed_at_once, fill_time="never")
    draft.replace(path)


def _fill(path: Path, records: Sequence[Source], progress: Progress) -> None:
    with h5py.File(path, "r", locking=False) as layout:
        finished = layout["sha256"][()].any(axis=1)
        digests_at, signal_at = layout["sha256"].id.get_offset(), layout["signal"].id.get_offset()
    ends = np.cumsum([record.samples for record in records]).tolist()
    with path.open("r+b") as file:
        for index, (record, end) in enumerate(zip(records, ends)):
            if not finished[index]:
                file.seek(signal_at + 4 * len(record.channels) * (end - record.samples))
                digest = _digest(record, file.write)
                file.flush()
                os.fsync(file.fileno())
                file.seek(digests_at + 32 * index)
                file.write(digest)
                file.flush()
            progress.update("Preparing", end, ends[-1])
        os.fsync(file.fileno())


def _digest(record: Source, write: Any = None) -> bytes:
    digest = hashlib.sha256()
    for chunk in record.chunks():
        data = np.ascontiguousarray(chunk, "<f4").data
        digest.update(data)
        if write:
            write(data)
    return digest.digest()
