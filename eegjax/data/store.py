"""The HDF5 store, which holds recordings of one rate and one montage end to end. docs/formats.md describes the file."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import filelock
import h5py
import numpy as np

from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.errors import UserError
from eegjax.files import check_version, to_json_types
from eegjax.progress import SILENT, Progress

FORMAT = "eegjax-store"
VERSION = 2
_RECORD_FIELDS = ("name", "subject", "label", "samples", "events", "gaps", "start_time")
_PROVENANCE_FIELDS = ("origin", "passed_over", "part", "source")


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Recordings on disk in any format, and what is known about them as a whole."""

    kind: str  # "bonn", "chbmit", "siena", "tusz" or "other"
    title: str
    records: Sequence[Source]
    simulated: bool = False
    # These are shown to whoever uses the data. They name, for example, the records that were left out.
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
        """Whether seizures are marked as events. Otherwise each record has one label."""
        return self.records[0].label is None


def open_store(path: str | Path) -> Dataset:
    """Opens a store that `write_store` or `eegjax prepare` has written.

    Args:
        path: The store's .h5 file.

    Returns:
        The data set, with `title`, `fs`, `channels` and `records`. Each record reads its samples on demand, and
        `record.load()` gives a `Recording`.

    Raises:
        UserError: If the file is missing, unfinished, damaged, or from a newer eegjax.
    """
    path = Path(path).expanduser().resolve()
    manifest, digests = _read_manifest(path)
    # The file is opened once for all records, and closes when the last of them is dropped.
    signal = h5py.File(path, "r", locking=False)["signal"]
    # Version 1 has no event labels, and stores from `write_store` have no provenance.
    all_labels = manifest.get("event_labels") or itertools.repeat(itertools.repeat(None))
    all_provenance = manifest.get("provenance") or itertools.repeat({})

    records = []
    first_row = 0
    for entry, labels, provenance in zip(manifest["records"], all_labels, all_provenance):
        # Earlier releases stored names as they were given, so some are numbers.
        texts = {name: None if entry[name] is None else str(entry[name]) for name in ("subject", "label")}
        record = Source(
            name=str(entry["name"]),
            fs=manifest["fs"],
            channels=tuple(manifest["channels"]),
            samples=entry["samples"],
            read=functools.partial(_read, signal, first_row, entry["samples"]),
            events=tuple(Event(onset, duration, label) for (onset, duration), label in zip(entry["events"], labels)),
            subject=texts["subject"],
            label=texts["label"],
            gaps=tuple((start, stop) for start, stop in entry["gaps"]),
            start_time=entry["start_time"],
            simulated=manifest["simulated"],
            **provenance,
        )
        records.append(record)
        first_row += record.samples

    # The types of seizures are not hashed, so that preparing old data again keeps its fingerprint.
    content = json.dumps([manifest["fs"], manifest["channels"], manifest["records"]]).encode() + digests.tobytes()
    if any(record.part or record.source for record in records):
        content += json.dumps([(record.part, record.source) for record in records]).encode()
    return Dataset(
        kind=manifest["kind"],
        title=manifest["title"],
        records=records,
        simulated=manifest["simulated"],
        notes=manifest["notes"],
        fingerprint=hashlib.sha256(content).hexdigest(),
        path=path,
    )


def _read_manifest(path: Path) -> tuple[dict[str, Any], np.ndarray]:
    """Returns a finished store's manifest, and the checksum of each record."""
    if not path.is_file():
        unfinished = " Preparing it was interrupted: run that command again." if _partial(path).exists() else ""
        raise UserError(f"There is no store {path}.{unfinished}")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != FORMAT:
                raise UserError(f"{path} is an HDF5 file, but not a store. Make one with `eegjax prepare`.")
            check_version(path, int(file.attrs["version"]), VERSION)
            manifest = file["manifest"][()]
            digests = file["sha256"][()]
    except (OSError, KeyError) as error:
        raise UserError(f"{path} is not a store, or is damaged ({error}). Prepare it again.") from error
    if not digests.any(axis=1).all():
        raise UserError(f"{path} is unfinished. Run the `eegjax prepare` command that began it again.")
    return json.loads(manifest), digests


def save_store(path: Path, dataset: Dataset, overwrite: bool = False, progress: Progress = SILENT) -> None:
    """Writes `dataset` a record at a time. Called again after an interruption, it writes only the rest.

    The file is laid out in full first, and samples then go straight to their place in it. HDF5's own
    structures never change after that, so no kill can damage them. A record's checksum is written
    once its samples are on disk, and marks it as finished.
    """
    check_records(dataset.records)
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


def save_from_iterable(path: Path, records: Iterable[Source], title: str, overwrite: bool) -> None:
    """Writes records that can be read only once, and holds one of them at a time. A failure leaves no store.

    A store's layout depends on all its records, so their samples first go to a temporary file in the same folder.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=path.parent) as spool:
        spooled: list[Source] = []
        for record in records:
            position = spool.tell()
            stamp = _digest(record, spool.write).hex()
            read = functools.partial(_read_spooled, spool, position, len(record.channels))
            spooled.append(dataclasses.replace(record, read=read, stamp=stamp))
            del record  # This frees its samples before the next record is made.
        try:
            save_store(path, Dataset("other", title, spooled), overwrite)
        except BaseException:
            _partial(path).unlink(missing_ok=True)
            raise


def _read_spooled(spool: IO[bytes], position: int, channels: int, start: int, stop: int) -> np.ndarray:
    spool.seek(position + 4 * channels * start)
    return np.frombuffer(spool.read(4 * channels * (stop - start)), "<f4").reshape(-1, channels)


def plan_stamp(dataset: Dataset) -> str:
    """Returns a hash that differs between two data sets whenever their stores would differ."""
    stamps = [record.stamp or _digest(record).hex() for record in dataset.records]
    return hashlib.sha256(json.dumps([VERSION, _manifest(dataset), stamps]).encode()).hexdigest()


def _read(signal: h5py.Dataset, offset: int, samples: int, start: int, stop: int) -> np.ndarray:
    return signal[offset + start : offset + min(stop, samples)]


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _manifest(dataset: Dataset) -> str:
    manifest: dict[str, Any] = {
        name: getattr(dataset, name) for name in ("kind", "title", "simulated", "notes", "fs", "channels")
    }
    manifest["records"] = [{name: getattr(record, name) for name in _RECORD_FIELDS} for record in dataset.records]
    if any(event.label for record in dataset.records for event in record.events):
        manifest["event_labels"] = [[event.label for event in record.events] for record in dataset.records]
    if any(record.origin or record.part or record.source for record in dataset.records):
        manifest["provenance"] = [
            {name: getattr(record, name) for name in _PROVENANCE_FIELDS} for record in dataset.records
        ]
    return json.dumps(to_json_types(manifest))


def check_records(records: Sequence[Source]) -> None:
    """Raises an error unless the records have distinct names, one rate and one montage, and all or none a label."""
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
    """Returns whether replacing a store would lose nothing.

    One from an earlier release may lack only notes and types.
    """
    try:
        with h5py.File(path, "r", locking=False) as file:
            stored = json.loads(file["manifest"][()])
            digests = file["sha256"][()]
    except (OSError, KeyError, ValueError):
        return False
    new = json.loads(manifest)
    names = ["title", "fs", "channels", "records", *(["event_labels"] if "event_labels" in stored else [])]
    if any(stored.get(name) != new.get(name) for name in names):
        return False
    return all(_digest(record) == digest.tobytes() for record, digest in zip(records, digests))


def _stamp_of(path: Path) -> str | None:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return file.attrs.get("stamp")
    except OSError:
        return None


def _lay_out(path: Path, dataset: Dataset, manifest: str, stamp: str) -> None:
    """Creates the store at its full size, with its manifest but without samples."""
    shape = (sum(record.samples for record in dataset.records), len(dataset.channels))
    path.unlink(missing_ok=True)
    needed, free = 4 * shape[0] * shape[1], shutil.disk_usage(path.parent).free
    if needed > free:
        raise UserError(f"{path} needs {needed / 2**30:.1f} GiB, and the disk has {free / 2**30:.1f} free.")
    allocate_early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    allocate_early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    draft = path.with_name(f".{path.name}.tmp")
    with h5py.File(draft, "w", locking=False) as file:
        file.attrs.update(format=FORMAT, version=VERSION, stamp=stamp)
        file["manifest"] = manifest
        file["sha256"] = np.zeros((len(dataset.records), 32), np.uint8)
        file.create_dataset("signal", shape, "<f4", dcpl=allocate_early, fill_time="never")
    draft.replace(path)


def _fill(path: Path, records: Sequence[Source], progress: Progress) -> None:
    """Writes the samples of each record that has no checksum yet, and then its checksum."""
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
    """Returns the checksum of a record's samples. If `write` is given, it is called with the same bytes."""
    digest = hashlib.sha256()
    for chunk in record.chunks():
        data = np.ascontiguousarray(chunk, "<f4").data
        digest.update(data)
        if write:
            write(data)
    return digest.digest()
