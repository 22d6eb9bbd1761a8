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
from typing import IO, Any, NamedTuple

import filelock
import h5py
import numpy as np

from eegjax.compat.stores import clock_in_old_store
from eegjax.data.channel_types import INTRACRANIAL, Channel, as_channels
from eegjax.data.clocks import clock_of
from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.errors import UserError
from eegjax.files import check_version, to_json_types
from eegjax.progress import SILENT, Progress

FORMAT = "eegjax-store"
VERSION = 3
_DESCRIPTION = "manifest"  # This item of the file holds JSON that describes the records.
_RECORD_FIELDS = ("name", "subject", "label", "samples", "events", "gaps", "start_time")
_PROVENANCE_FIELDS = ("origin", "passed_over", "part", "source")
_BYTES_IN_CHECK = 2**22
_BYTES_BETWEEN_CHECKSUMS = 2**25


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
    def channel_types(self) -> dict[str, str]:
        """The type of each channel, where it is known. A channel that is intracranial in any record counts as that."""
        types: dict[str, str] = {}
        for record in self.records:
            for label, kind in record.channel_types.items():
                if label not in types or kind in INTRACRANIAL:
                    types[label] = kind
        return {label: types[label] for label in self.channels if label in types}

    @property
    def typed_channels(self) -> tuple[Channel, ...]:
        return as_channels(self.channels, self.channel_types)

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
        UserError: If the file is missing, unfinished, damaged, or from a newer eegjax. A record's checksum is checked
            when the record is first read.
    """
    path = Path(path).expanduser().resolve()
    description, digests = _read_description(path)
    signal = _CheckedSignal(path)
    # Version 1 has no event labels, and stores from `write_store` have no provenance.
    all_labels = description.get("event_labels") or itertools.repeat(itertools.repeat(None))
    all_provenance = description.get("provenance") or itertools.repeat({})

    timeline = description.get("timeline") or [
        _old_timeline(description["kind"], entry) for entry in description["records"]
    ]

    records = []
    first_row = 0
    for entry, labels, provenance, times, digest in zip(
        description["records"], all_labels, all_provenance, timeline, digests
    ):
        rows = _Rows(str(entry["name"]), first_row, entry["samples"], digest.tobytes())
        # Earlier releases stored names as they were given, so some are numbers.
        texts = {name: None if entry[name] is None else str(entry[name]) for name in ("subject", "label")}
        record = Source(
            name=str(entry["name"]),
            fs=description["fs"],
            channels=tuple(description["channels"]),
            samples=entry["samples"],
            read=functools.partial(signal.read, rows),
            events=tuple(Event(onset, duration, label) for (onset, duration), label in zip(entry["events"], labels)),
            subject=texts["subject"],
            label=texts["label"],
            gaps=tuple((start, stop) for start, stop in entry["gaps"]),
            start_time=entry["start_time"],
            simulated=description["simulated"],
            channel_types=description.get("channel_types", {}),
            clock=times["clock"],
            outside_events=tuple(Event(onset, duration) for onset, duration in times["outside_events"]),
            **provenance,
        )
        records.append(record)
        first_row += record.samples

    # Types and clocks are not hashed, so that preparing old data again keeps its fingerprint.
    content = (
        json.dumps([description["fs"], description["channels"], description["records"]]).encode() + digests.tobytes()
    )
    if any(record.part or record.source for record in records):
        content += json.dumps([(record.part, record.source) for record in records]).encode()
    return Dataset(
        kind=description["kind"],
        title=description["title"],
        records=records,
        simulated=description["simulated"],
        notes=description["notes"],
        fingerprint=hashlib.sha256(content).hexdigest(),
        path=path,
    )


class _Rows(NamedTuple):
    """Where a record lies in a store's signal, and the checksum of its samples."""

    name: str
    first: int
    samples: int
    digest: bytes


class _CheckedSignal:
    """A store's samples. A record is checked when it is first read, and again if the file has changed since."""

    def __init__(self, path: Path):
        self._path = path
        # The file is opened once for all records, and closes when the last of them is dropped.
        file = h5py.File(path, "r", locking=False)
        self._signal = file["signal"]
        self._descriptor = file.id.get_vfd_handle()
        self._checked_in_state: dict[int, tuple[int, int]] = {}

    def read(self, rows: _Rows, start: int, stop: int) -> np.ndarray:
        try:
            samples = self._signal[rows.first + start : rows.first + min(stop, rows.samples)]
            status = os.fstat(self._descriptor)
            if self._checked_in_state.get(rows.first) == (status.st_size, status.st_mtime_ns):
                return samples
            is_intact = self._digest(rows) == rows.digest
        except OSError:
            is_intact = False
        if not is_intact:
            raise UserError(
                f"{self._path} is damaged: the samples of {rows.name} do not match their checksum. "
                "Copy the store again, or delete it and prepare it again."
            )
        self._checked_in_state[rows.first] = (status.st_size, status.st_mtime_ns)
        return samples

    def _digest(self, rows: _Rows) -> bytes:
        digest = hashlib.sha256()
        step = max(1, _BYTES_IN_CHECK // (4 * self._signal.shape[1]))
        stop = rows.first + rows.samples
        for first in range(rows.first, stop, step):
            digest.update(self._signal[first : min(first + step, stop)].data)
        return digest.digest()


def _old_timeline(kind: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Returns the place in time of a record from a store of version 1 or 2."""
    by_date = clock_of(entry["start_time"])
    by_kind = clock_in_old_store(kind, str(entry["name"]))
    return {"clock": by_date if by_kind is None or not by_date else by_kind, "outside_events": []}


def _is_intact(path: Path) -> bool:
    try:
        for record in open_store(path).records:
            record.read(0, 1)
    except UserError:
        return False
    return True


def _read_description(path: Path) -> tuple[dict[str, Any], np.ndarray]:
    """Returns a finished store's description, and the checksum of each record."""
    if not path.is_file():
        unfinished = " Preparing it was interrupted: run that command again." if _partial(path).exists() else ""
        raise UserError(f"There is no store {path}.{unfinished}")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != FORMAT:
                raise UserError(f"{path} is an HDF5 file, but not a store. Make one with `eegjax prepare`.")
            check_version(path, int(file.attrs["version"]), VERSION)
            description = json.loads(file[_DESCRIPTION][()])
            digests = file["sha256"][()]
    except (OSError, KeyError, json.JSONDecodeError, UnicodeError) as error:
        raise UserError(f"{path} is not a store, or is damaged ({error}). Prepare it again.") from error
    if not digests.any(axis=1).all():
        raise UserError(f"{path} is unfinished. Run the `eegjax prepare` command that began it again.")
    return description, digests


def save_store(path: Path, dataset: Dataset, overwrite: bool = False, progress: Progress = SILENT) -> None:
    """Writes `dataset` a record at a time. Called again after an interruption, it writes only the rest.

    The file is laid out in full first, and samples then go straight to their place in it. HDF5's own
    structures never change after that, so no kill can damage them. A record's checksum is written
    once its samples are on disk, and marks it as finished.
    """
    check_records(dataset.records)
    path.parent.mkdir(parents=True, exist_ok=True)
    description = _description(dataset)
    stamp = plan_stamp(dataset)
    lock = path.with_name(f".{path.name}.lock")
    with filelock.FileLock(lock):
        is_the_same = path.exists() and _stamp_of(path) == stamp
        if is_the_same and _is_intact(path):
            return
        if path.exists() and not (overwrite or is_the_same) and not _holds_the_same(path, description, dataset.records):
            raise UserError(f"{path} exists and holds something else. Choose another name, or use --overwrite.")
        partial = _partial(path)
        if _stamp_of(partial) != stamp:
            _lay_out(partial, dataset, description, stamp)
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
    return hashlib.sha256(json.dumps([VERSION, _description(dataset), stamps]).encode()).hexdigest()


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _description(dataset: Dataset) -> str:
    description: dict[str, Any] = {
        name: getattr(dataset, name) for name in ("kind", "title", "simulated", "notes", "fs", "channels")
    }
    description["records"] = [{name: getattr(record, name) for name in _RECORD_FIELDS} for record in dataset.records]
    if any(event.label for record in dataset.records for event in record.events):
        description["event_labels"] = [[event.label for event in record.events] for record in dataset.records]
    if any(record.origin or record.part or record.source for record in dataset.records):
        description["provenance"] = [
            {name: getattr(record, name) for name in _PROVENANCE_FIELDS} for record in dataset.records
        ]
    description["timeline"] = [
        {"clock": record.clock if record.start_time else "", "outside_events": record.outside_events}
        for record in dataset.records
    ]
    description["channel_types"] = dataset.channel_types
    return json.dumps(to_json_types(description))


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


def _holds_the_same(path: Path, description: str, records: Sequence[Source]) -> bool:
    """Returns whether replacing a store would lose nothing.

    One from an earlier release may lack only notes, types and clocks.
    """
    try:
        with h5py.File(path, "r", locking=False) as file:
            stored = json.loads(file[_DESCRIPTION][()])
            digests = file["sha256"][()]
    except (OSError, KeyError, ValueError):
        return False
    new = json.loads(description)
    names = ["title", "fs", "channels", "records", *({"event_labels", "timeline", "channel_types"} & stored.keys())]
    if any(stored.get(name) != new.get(name) for name in names):
        return False
    return all(_digest(record) == digest.tobytes() for record, digest in zip(records, digests))


def _stamp_of(path: Path) -> str | None:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return file.attrs.get("stamp")
    except OSError:
        return None


def _lay_out(path: Path, dataset: Dataset, description: str, stamp: str) -> None:
    """Creates the store at its full size, with its description but without samples."""
    shape = (sum(record.samples for record in dataset.records), len(dataset.channels))
    path.unlink(missing_ok=True)
    needed, free = int(4 * shape[0] * shape[1]), shutil.disk_usage(path.parent).free
    if needed > free:
        raise UserError(f"{path} needs {_size_text(needed)}, and the disk has {_size_text(free)} free.")
    allocate_early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    allocate_early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    draft = path.with_name(f".{path.name}.tmp")
    with h5py.File(draft, "w", locking=False) as file:
        file.attrs.update(format=FORMAT, version=VERSION, stamp=stamp)
        file[_DESCRIPTION] = description
        file["sha256"] = np.zeros((len(dataset.records), 32), np.uint8)
        file.create_dataset("signal", shape, "<f4", dcpl=allocate_early, fill_time="never")
    draft.replace(path)


def _size_text(num_bytes: int) -> str:
    """Formats a size in the largest unit of which it holds at least one."""
    power = min(max(num_bytes.bit_length() - 1, 0) // 10, 4)
    return f"{num_bytes / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def _fill(path: Path, records: Sequence[Source], progress: Progress) -> None:
    """Writes the samples of each record that has no checksum yet, and then its checksum."""
    with h5py.File(path, "r", locking=False) as layout:
        finished = layout["sha256"][()].any(axis=1)
        digests_at, signal_at = layout["sha256"].id.get_offset(), layout["signal"].id.get_offset()
    ends = np.cumsum([record.samples for record in records]).tolist()
    row_bytes = 4 * len(records[0].channels)
    unsaved: dict[int, bytes] = {}  # the checksums of the records whose samples may not be on disk yet

    def save_checksums(file: IO[bytes]) -> None:
        file.flush()
        os.fsync(file.fileno())
        for index, digest in unsaved.items():
            file.seek(digests_at + 32 * index)
            file.write(digest)
        file.flush()
        unsaved.clear()

    with path.open("r+b") as file:
        saved_rows = 0
        try:
            for index, (record, end) in enumerate(zip(records, ends)):
                if not finished[index]:
                    file.seek(signal_at + row_bytes * (end - record.samples))
                    unsaved[index] = _digest(record, file.write)
                # Waiting for the disk after each of many short records would take longer than writing them.
                if unsaved and row_bytes * (end - saved_rows) >= _BYTES_BETWEEN_CHECKSUMS:
                    save_checksums(file)
                    saved_rows = end
                progress.update("Preparing", end, ends[-1])
        finally:
            save_checksums(file)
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
