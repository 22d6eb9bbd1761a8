"""Reading and writing files, so that a killed process or a full disk never leaves half of one."""

import contextlib
import csv
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs

from eegjax.errors import UserError, short_list

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def cache_folder() -> Path:
    """Returns the folder for downloads, prepared stores and compiled programs."""
    return Path(os.environ.get("EEGJAX_CACHE") or platformdirs.user_cache_dir("eegjax")).expanduser()


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Opens a temporary file for writing, and renames it to `path` once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode(errors="replace"))


def to_json_types(value: Any) -> Any:
    """Converts `value` to the types that JSON has. NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return to_json_types(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(to_json_types(value), indent=1) + "\n")


def write_arrays(path: Path, metadata: Mapping[str, Any], arrays: Mapping[str, Any], *, compress: bool = False) -> None:
    """Writes `arrays` to an .npz file, with `metadata` as JSON text in an array called "about"."""
    save = np.savez_compressed if compress else np.savez
    with atomic(path) as file:
        save(file, allow_pickle=False, about=np.array(json.dumps(to_json_types(metadata))), **arrays)


def read_metadata(path: Path) -> dict[str, Any]:
    """Reads the metadata of a file from `write_arrays`, and none of its arrays."""
    return read_arrays(path, ())[0]


def read_arrays(path: Path, names: Sequence[str] | None = None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Reads a file from `write_arrays`, and returns its metadata and the arrays `names` (by default all)."""
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file) if names is None else {name: file[name] for name in ("about", *names)}
        return json.loads(str(arrays.pop("about"))), arrays
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise UserError(f"{path} is damaged, or was not written by eegjax.") from error


def check_version(path: Path, found: Any, newest: int) -> None:
    if not isinstance(found, int) or found > newest:
        raise UserError(f"{path} has format version {found}, and this eegjax reads up to {newest}. Upgrade eegjax.")


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Formats rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row]
        for row in rows
    )
    return out.getvalue()


def refuse_foreign(path: Path, marker: str, flag: str = "--workdir") -> None:
    """Raises an error unless `path` is a new or empty folder, or holds the file `marker` that eegjax writes."""
    if path.exists() and not path.is_dir():
        raise UserError(f"{path} is a file. {flag} must be a folder.")
    # A scheduler often opens a job's log in its folder before the job starts.
    names = [file.name for file in path.glob("[!.]*") if file.suffix not in (".log", ".out", ".err")]
    if names and marker not in names:
        raise UserError(f"{path} holds other files ({short_list(sorted(names), 3)}). Choose a new or empty {flag}.")
