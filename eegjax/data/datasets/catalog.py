"""Finding the data that a config names, and caching raw data as a store."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from eegjax.data.channels import channel_names, find_derivations
from eegjax.data.datasets import bonn, chbmit, siena, simulator, sources, tusz
from eegjax.data.datasets.folder import read_folder
from eegjax.data.datasets.listing import binary_recordings, find_table, text_recordings, visible_files
from eegjax.data.recording import Recording, Source
from eegjax.data.store import VERSION, Dataset, check_records, open_store, plan_stamp, save_store
from eegjax.errors import DataUnavailableError, UserError, short_list
from eegjax.files import cache_folder
from eegjax.progress import SILENT, Progress

_STORE_SUFFIXES = (".h5", ".hdf5")


def open_data(
    data: Any, *, channels: str | Sequence[str] = (), fs: float | None = None, subjects: Sequence[str] = ()
) -> Dataset:
    """Opens any kind of data that `eegjax.windows` takes, with the given channels, rate and subjects."""
    items = list(data) if isinstance(data, Iterable) and not isinstance(data, str) else [data]
    if isinstance(data, Dataset):
        dataset = data
    elif items and all(isinstance(item, Recording) for item in items):
        records = [Source.of(recording).converted(channels or None, fs) for recording in items]
        check_records(records)
        dataset = Dataset("other", "own recordings", records)
    elif not (items and all(isinstance(item, str | os.PathLike) for item in items)):
        raise UserError("The data must be a path, an open store, or a list of paths or of eegjax.Recording.")
    elif len(items) > 1:
        datasets = load_sources([os.fspath(item) for item in items])
        montage = channel_names(channels or "bipolar18")
        joined = sources.join_datasets(
            datasets, montage=montage, fs=fs, flat_if_missing=False, require_montage=bool(channels)
        )
        dataset = stored(joined)
    elif items[0] == "bonn" and not Path("bonn").exists():
        dataset = load_dataset("bonn")
    else:
        wanted = channel_names(channels) if channels else ()
        dataset = load_dataset("", os.fspath(items[0]), channels=wanted, need_seizures=False)

    if (channels and channel_names(channels) != dataset.channels) or fs not in (None, dataset.fs):
        converted = sources.join_datasets(
            {"": dataset},
            montage=channel_names(channels) if channels else dataset.channels,
            fs=fs,
            flat_if_missing=False,
            require_montage=True,
        )
        dataset = stored(converted)
    wanted_subjects = [subjects] if isinstance(subjects, str) else [str(subject) for subject in subjects]
    return with_only(dataset, wanted_subjects) if wanted_subjects else dataset


def load_dataset(
    name: str,
    path: str | None = None,
    *,
    simulated: bool = False,
    montage: str = "bipolar18",
    channels: Sequence[str] = (),
    seizure_labels: Sequence[str] = (),
    manifest: str | None = None,
    need_seizures: bool = True,
    progress: Progress = SILENT,
) -> Dataset:
    """Opens a path, or a public data set by its name, as a store with only the wanted channels.

    `manifest` is the folder of a manifest that says how to read the raw folder `path`.
    """
    if manifest and (not path or is_store(Path(path).expanduser())):
        raise UserError("data.manifest says how to read a folder of raw files, so data.path must name that folder.")
    wanted = channel_names(channels or montage)
    if simulated and path:
        raise UserError("data.simulated and data.path are both set. Choose one.")
    source = None
    if not simulated:
        source = Path(path).expanduser() if path else find_public(name, progress)
    if source is None:
        dataset = _simulated(name, progress)
    elif is_store(source):
        if seizure_labels:
            raise UserError("data.seizure_labels is for raw folders. Give --seizure_labels to `eegjax prepare`.")
        dataset = open_store(source)
    elif manifest:
        folder = Path(manifest).expanduser()
        raw = read_folder(
            source, manifest=folder, channels=channels, seizure_labels=seizure_labels, need_seizures=need_seizures
        )
        # The stamp covers all that the manifest says, so an edit gives another store.
        dataset = _cached("folder", plan_stamp(raw), lambda: raw, progress)
    elif (kind := raw_kind(source)) == "bonn":
        # Reading Bonn means parsing all of it, so the files' sizes and times stand in for their content.
        files = sorted(source.rglob("*")) if source.is_dir() else [source]
        listing = [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]
        dataset = _cached(kind, listing, lambda: bonn.read_bonn(source), progress)
    else:
        raw = read_raw(
            source, kind, montage=wanted, channels=channels, seizure_labels=seizure_labels, need_seizures=need_seizures
        )
        dataset = _cached(kind, plan_stamp(raw), lambda: raw, progress)
    if channels or (dataset.kind == "chbmit" and all(find_derivations(dataset.typed_channels, wanted))):
        dataset = dataclasses.replace(dataset, records=[record.converted(wanted) for record in dataset.records])
    return dataset


def load_sources(
    entries: Sequence[str], *, seizure_labels: Sequence[str] = (), progress: Progress = SILENT
) -> dict[str, Dataset]:
    """Opens each entry, and returns the data sets by name. An entry is a path, or `PATH::PATTERN` for some subjects."""
    datasets: dict[str, Dataset] = {}
    for name, entry in zip(source_names(entries), entries):
        path, _, pattern = entry.partition("::")
        labels = () if is_store(Path(path).expanduser()) else seizure_labels
        dataset = load_dataset("", path, seizure_labels=labels, need_seizures=False, progress=progress)
        datasets[name] = sources.with_subjects(dataset, pattern) if pattern else dataset
    return datasets


def source_names(entries: Sequence[str]) -> list[str]:
    """Names each source by the last part of its path, or by as many parts as tell the sources apart."""
    paths = [Path(entry.partition("::")[0]).expanduser().absolute() for entry in entries]
    patterns = [entry.partition("::")[2] for entry in entries]
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        ends = ["/".join(path.parts[-depth:]).removesuffix(".h5") for path in paths]
        names = [f"{end} ({pattern})" if pattern else end for end, pattern in zip(ends, patterns)]
        if len(set(names)) == len(names):
            return names
    raise UserError("data.sources names one source twice.")


def stored(dataset: Dataset, progress: Progress = SILENT) -> Dataset:
    """Returns a data set from a cached store, so that it is not resampled and derived again in each read."""
    return _cached("joined", plan_stamp(dataset), lambda: dataset, progress)


def with_only(dataset: Dataset, subjects: Sequence[str]) -> Dataset:
    """Returns the data set with only the given subjects' records."""
    known = sorted({record.subject for record in dataset.records if record.subject})
    if unknown := [subject for subject in subjects if subject not in known]:
        raise UserError(
            f"data.subjects names {short_list(unknown)}, but {dataset.title} has {short_list(known, 30) or 'none'}."
        )
    return dataclasses.replace(dataset, records=[record for record in dataset.records if record.subject in subjects])


def is_continuous(name: str, path: str | None) -> bool:
    """Returns whether `load_dataset` would give continuous recordings, without preparing or downloading them."""
    if not path:
        return name != "bonn"
    source = Path(path).expanduser()
    return open_store(source).continuous if is_store(source) else raw_kind(source) != "bonn"


def clip_samples(paths: Sequence[str], fs: float | None) -> int | None:
    """Returns the length of the shortest record in these stores, at `fs` or else at their lowest rate.

    A record of less than half the median length is taken for a stray, and does not count.
    """
    stores = [Path(path).expanduser() for path in paths]
    records = [record for store in stores if is_store(store) for record in open_store(store).records]
    if not records:
        return None
    rate = fs or min(record.fs for record in records)
    lengths = sorted(int(record.samples * rate / record.fs + 1e-6) for record in records)
    return next(length for length in lengths if 2 * length >= lengths[len(lengths) // 2])


def is_store(path: Path) -> bool:
    if path.suffix.lower() in _STORE_SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF"


def raw_kind(path: Path) -> str:
    """Returns the layout of a raw folder: "bonn", "chbmit", "siena", "tusz", or "folder" for any other."""
    if not path.exists() and not path.is_symlink():
        raise UserError(f"There is no file or folder {path}.")
    if path.is_dir() and any(path.rglob("chb*-summary.txt")):
        return "chbmit"
    recordings = binary_recordings(path)
    if not recordings:
        return "bonn" if bonn.is_bonn(path) or not text_recordings(visible_files(path), None) else "folder"
    if path.is_dir() and siena.seizure_lists(path):
        return "siena"
    return "tusz" if path.is_dir() and tusz.is_tusz(recordings) and not find_table(path) else "folder"


def read_raw(
    path: Path,
    kind: str,
    *,
    montage: Sequence[str],
    channels: Sequence[str] = (),
    seizure_labels: Sequence[str] = (),
    need_seizures: bool = True,
) -> Dataset:
    """Reads a raw folder of the given kind.

    CHB-MIT is read in `montage`. Other kinds keep `channels`, or else the channels that all their files can supply.
    """
    if kind == "bonn":
        return bonn.read_bonn(path)
    if kind == "chbmit":
        return chbmit.read_chbmit(path, montage)
    if kind in ("siena", "tusz"):
        return (siena.read_siena if kind == "siena" else tusz.read_tusz)(path, channels=channels)
    return read_folder(path, channels=channels, seizure_labels=seizure_labels, need_seizures=need_seizures)


def find_public(name: str, progress: Progress = SILENT) -> Path:
    """Returns the folder of a public data set. Bonn, which is 3 MB, is downloaded if need be. The others never are."""
    root = os.environ.get("EEGJAX_DATA")
    if root and (Path(root).expanduser() / name).is_dir():
        return Path(root).expanduser() / name
    simulator = "To try the pipeline on simulated EEG, add --config.data.simulated=True."
    if name != "bonn" and any((cache_folder() / name).rglob("*.edf")):
        return cache_folder() / name
    if name == "siena":
        raise DataUnavailableError("Siena is not on this machine. Name its folder, or add --download --cases=all.")
    if name == "chbmit":
        raise DataUnavailableError(
            "CHB-MIT is not on this machine, and a run does not download its 42.6 GiB. Fetch some cases with "
            "`eegjax prepare chbmit --download --cases=chb01,chb02 --out=chbmit.h5` and add "
            f"--config.data.path=chbmit.h5, or put a PhysioNet copy in $EEGJAX_DATA/chbmit. {simulator}"
        )
    try:
        return bonn.download_bonn(progress)
    except DataUnavailableError as error:
        raise DataUnavailableError(
            f"The Bonn data is not on this machine and could not be downloaded: {error}. Get z.zip, o.zip, "
            f"n.zip, f.zip and s.zip from {bonn.HOME} and put them in {cache_folder() / name} or "
            f"$EEGJAX_DATA/bonn. {simulator}"
        ) from error


def _simulated(name: str, progress: Progress) -> Dataset:
    make = simulator.simulated_bonn if name == "bonn" else simulator.simulated_chbmit
    return _cached(f"simulated-{name}", simulator.REVISION, make, progress)


def _cached(kind: str, identity: object, make: Callable[[], Dataset], progress: Progress) -> Dataset:
    """Opens the cached store for `identity`. If there is none, it first writes what `make` returns."""
    key = hashlib.sha256(json.dumps([VERSION, identity]).encode()).hexdigest()[:16]
    path = cache_folder() / "stores" / f"{kind}-{key}.h5"
    if not path.exists():
        save_store(path, make(), progress=progress)
    return open_store(path)
