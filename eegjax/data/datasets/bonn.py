"""The Bonn set (Andrzejak et al., Phys. Rev. E 64, 061907, 2001): five sets of 100 single-channel records."""

import hashlib
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from eegjax.data.datasets import download
from eegjax.data.formats.text_signal import BONN_FS, BONN_HOME, parse_signal, refuse_uci_table
from eegjax.data.recording import Recording, Source
from eegjax.data.store import Dataset
from eegjax.data.text import decoded_lines
from eegjax.errors import UserError, count_of, short_list, warn
from eegjax.files import cache_folder
from eegjax.progress import SILENT, Progress

FS = BONN_FS
SAMPLES = 4097
FILE_LETTERS = {"A": "Z", "B": "O", "C": "N", "D": "F", "E": "S"}
HOME = BONN_HOME
TERMS = (
    "The Bonn EEG data (Andrzejak, Lehnertz, Mormann, Rieke, David, Elger, Phys. Rev. E 64, 061907, 2001) "
    f"is for research and education, not for commercial or military use. Terms: {HOME}"
)
SETS = {letter: name for name, old in FILE_LETTERS.items() for letter in (name, old)}
# These are hashes of the samples as little-endian int16, in order of file name. The zips themselves differ between the
# sites that serve them.
_SHA256 = {
    "A": "a5c47c552848fa55911f102fad4fcb18c09d5bfd92a9823937224155855e3928",
    "B": "2db43aad46c2049e621ec7dbb235034ede43b2de21479ce9526f80c429a0d660",
    "C": "5e0c6f76c1f5301871f0870ecf468f4c2a37213cb7bdb76fa292542d39004722",
    "D": "4a71eee1eb3256716d03e8ff8dbfcb5f6cbbe5e87e2e7a3ffa04ad3c511b1cd5",
    "E": "60e026b43f7886f7551669b97382d8c1c7811f52decddc3486b323da87256437",
}
_BONN_URL = "https://www.ukbonn.de/site/assets/files/{}/{}.zip"
_UPF_URL = "https://repositori.upf.edu/server/api/core/bitstreams/{}/content"
_FILE_IDS = {
    "A": (21874, "bb2c41b0-6c8b-4c9c-b7c0-62f4f87c9b48"),
    "B": (21872, "ca3563e5-09bb-4373-84b3-c707e724432a"),
    "C": (21871, "8b2c6173-2538-41ac-bff9-d569755ade66"),
    "D": (21870, "91342498-960f-410f-9df8-42f3c4da2b45"),
    "E": (21875, "500b0f1d-aa9b-49c2-abd8-0410acd4b86c"),
}
_RECORD_NAME = re.compile(r"([a-fnosz])?[ _-]?(\d{1,3})\.txt", re.IGNORECASE)
_SET_FOLDER = re.compile(r"(?:set[ _-]?)?([a-fnosz])(?:\.zip)?", re.IGNORECASE)
_MAX_RECORD_BYTES = 2**20
_MAX_ZIP_BYTES = 2**27
_MAX_ZIP_DEPTH = 4


def read_bonn(path: Path) -> Dataset:
    """Reads zips or folders of the five sets, nested in any way."""
    if not path.exists():
        raise UserError(f"There is no folder or zip {path}.")
    sets = _read_sets(path)
    if not sets:
        for name, head in _members(path, re.compile(r".*\.csv", re.IGNORECASE), head_only=True):
            refuse_uci_table(name, head)
    missing = [f"{name} ({old.lower()}.zip)" for name, old in FILE_LETTERS.items() if name not in sets]
    if missing:
        raise UserError(f"{path} lacks Bonn set {short_list(missing)}. Add the zip or its folder, from {HOME}.")
    changed = [name for name in FILE_LETTERS if _checksum(sets[name]) != _SHA256[name]]
    notes = []
    if changed:
        counts = short_list(f"{name} ({count_of(len(sets[name]), 'record')})" for name in changed)
        notes.append(f"Set {counts} differs from the published Bonn data, so scores are not comparable.")
        warn(f"{path}: {notes[0]}")
    records = [
        Source.of(Recording(signal, FS, ["EEG"], name=f"{FILE_LETTERS[name]}{number:03d}", label=name))
        for name in FILE_LETTERS
        for number, signal in sorted(sets[name].items())
    ]
    return Dataset("bonn", "Bonn (altered copy)" if changed else "Bonn", records, notes=notes)


def download_bonn(progress: Progress = SILENT) -> Path:
    """Fetches the zips that the cache lacks, and returns their folder."""
    folder = cache_folder() / "bonn"
    for name, (bonn_id, upf_id) in _FILE_IDS.items():
        letter = FILE_LETTERS[name].lower()
        if (folder / f"{letter}.zip").is_file():
            continue
        download.check_online()
        if name == "A":
            progress.say(TERMS)
        progress.say(f"Downloading set {name} to {folder}")
        public = [_BONN_URL.format(bonn_id, letter), _UPF_URL.format(upf_id)]
        urls = [f"{download.mirror()}/bonn/{letter}.zip"] if download.mirror() else public

        def verify(path: Path, name: str = name) -> None:
            if _checksum(_read_sets(path).get(name, {})) != _SHA256[name]:
                raise UserError(f"{path} does not hold set {name}.")

        download.fetch(urls, folder / f"{letter}.zip", verify=verify)
    return folder


def is_bonn(path: Path) -> bool:
    """Returns whether `path` holds zips, or text files that are named as Bonn's are."""
    names = [(file.parent.name, file.name) for file in (path.rglob("*") if path.is_dir() else [path])]
    matches = [(folder, match) for folder, name in names if (match := _RECORD_NAME.fullmatch(name))]
    in_set = any(match[1] or _SET_FOLDER.fullmatch(folder) for folder, match in matches)
    return in_set or any(name.lower().endswith(".zip") for _, name in names)


def _read_sets(path: Path) -> dict[str, dict[int, np.ndarray]]:
    """Returns each record's signal, by the name of its set and then by its number."""
    sets: dict[str, dict[int, np.ndarray]] = {}
    origins: dict[tuple[str, int], str] = {}
    for name, data in _members(path, _RECORD_NAME):
        *folders, file = PurePosixPath(name).parts
        letter, digits = _RECORD_NAME.findall(file)[0]
        in_set = [match[1] for folder in folders if (match := _SET_FOLDER.fullmatch(folder))]
        if not letter and not in_set:
            continue
        set_name, number = SETS[(letter or in_set[-1]).upper()], int(digits)
        signal = _parse_record(data, name)
        earlier = sets.setdefault(set_name, {}).setdefault(number, signal)
        first = origins.setdefault((set_name, number), name)
        if not np.array_equal(earlier, signal):
            raise UserError(f"{name} and {first} are the same record with different values. Remove one.")
    return sets


def _parse_record(data: bytes, name: str) -> np.ndarray:
    signal = parse_signal(lambda: decoded_lines(io.BytesIO(data), name), name).signal
    # Many copies drop the last sample, to reach a power of two.
    if signal.shape[1] != 1 or len(signal) < SAMPLES - 1:
        raise UserError(
            f"{name} has {len(signal)} rows of {signal.shape[1]}, and a Bonn record has {SAMPLES} rows of "
            f"one number. Replace it from {HOME}."
        )
    return signal


def _checksum(records: dict[int, np.ndarray]) -> str:
    samples = np.concatenate([records[number] for number in sorted(records)] or [np.zeros(0)])
    whole = samples.astype("<i2")
    return hashlib.sha256(whole.tobytes()).hexdigest() if np.array_equal(whole, samples) else ""


def _members(path: Path, pattern: re.Pattern[str], head_only: bool = False) -> Iterator[tuple[str, bytes]]:
    """Yields the name and content of each file below `path` whose name matches, also inside zips."""
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if not file.is_file() or (file != path and file.name.startswith(".")):
            continue
        if file.suffix.lower() == ".zip":
            yield from _zip_members(file, file.as_posix(), pattern, head_only, 1)
        elif pattern.fullmatch(file.name):
            with file.open("rb") as stream:
                yield file.as_posix(), _bounded(stream.read(_MAX_RECORD_BYTES + 1), str(file), head_only)


def _zip_members(
    file: Path | io.BytesIO, name: str, pattern: re.Pattern[str], head_only: bool, depth: int
) -> Iterator[tuple[str, bytes]]:
    try:
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                inner = f"{name}/{member.filename}".replace("\\", "/")
                base = PurePosixPath(inner).name
                if base.lower().endswith(".zip") and not base.startswith(".") and not member.is_dir():
                    if member.file_size > _MAX_ZIP_BYTES or depth >= _MAX_ZIP_DEPTH:
                        raise UserError(f"{inner} is too large or too deeply nested to be Bonn. Unpack it.")
                    nested = io.BytesIO(archive.read(member))
                    yield from _zip_members(nested, inner, pattern, head_only, depth + 1)
                elif pattern.fullmatch(base):
                    with archive.open(member) as stream:
                        yield inner, _bounded(stream.read(_MAX_RECORD_BYTES + 1), inner, head_only)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise UserError(f"{name} is not a readable zip ({error}). Download it again.") from error


def _bounded(data: bytes, name: str, head_only: bool) -> bytes:
    """Returns `data`, unless it is too large for a Bonn record and more than its beginning is wanted."""
    if len(data) > _MAX_RECORD_BYTES and not head_only:
        raise UserError(f"{name} is larger than 1 MiB, so it is not a Bonn record.")
    return data
