"""Writing files so that a kill or a full disk never leaves half of one."""

import contextlib
import csv
import io
import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs

from eegjax.errors import UserError, some

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def cache_folder() -> Path:
    return Path(os.environ.get("EEGJAX_CACHE") or platformdirs.user_cache_dir("eegjax")).expanduser()


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file that takes the name `path` only once it is whole and on disk."""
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


def plain(value: Any) -> Any:
    """`value` in JSON's own types. NaN, which JSON lacks, becomes None."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(plain(value), indent=1) + "\n")


def write_arrays(path: Path, about: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Writes an .npz file of arrays, with `about` in it as JSON text."""
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, about=np.array(json.dumps(plain(about))), **arrays)


def read_about(path: Path) -> dict[str, Any]:
    return read_arrays(path, ())[0]


def read_arrays(path: Path, names: Sequence[str] | None = None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file) if names is None else {name: file[name] for name in ("about", *names)}
        return json.loads(str(arrays.pop("about"))), arrays
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise UserError(f"{path} is damaged, or was not written by eegjax.") from error


def check_version(path: Path, found: Any, newest: int) -> None:
    if not isinstance(found, int) or found > newest:
        raise UserError(f"{path} has format version {found}, and this eegjax reads up to {newest}. Upgrade eegjax.")


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which text that a spreadsheet would run as a formula gets a leading apostrophe."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row]
        for row in rows
    )
    return out.getvalue()


def refuse_foreign(path: Path, marker: str, flag: str = "--workdir") -> None:
    """Refuses a folder that holds anything, unless `marker` shows it to be ours."""
    if path.exists() and not path.is_dir():
        raise UserError(f"{path} is a file. {flag} must be a folder.")
    # A scheduler often opens a job's log in its folder before the job starts.
    names = [file.name for file in path.glob("[!.]*") if file.suffix not in (".log", ".out", ".err")]
    if names and marker not in names:
        raise UserError(f"{path} holds other files ({some(sorted(names), 3)}). Choose a new or empty {flag}.")
