"""The folder that a run writes, and that reports and detectors read. docs/formats.md has the layout."""

import contextlib
import dataclasses
import datetime
import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from eegjax.config.checking import differing_keys, flatten
from eegjax.errors import FolderTakenError, UserError, some
from eegjax.files import check_version, plain, write_json

FORMAT = "eegjax-run"
VERSION = 1


@dataclasses.dataclass(frozen=True)
class RunFolder:
    path: Path

    def model_path(self, fold: str) -> Path:
        return self.path / "models" / f"{fold}.npz"

    def result_path(self, fold: str) -> Path:
        return self.path / "folds" / f"{fold}.npz"

    def about(self) -> dict[str, Any]:
        """The content of config.json."""
        return read_stored(
            self.path / "config.json", FORMAT, f"{self.path} is not a run folder: it has no config.json."
        )

    def metrics(self) -> dict[str, Any]:
        self.about()
        return read_stored(self.path / "metrics.json", FORMAT, f"{self.path} is unfinished. Run its command again.")

    def write(self, name: str, content: Mapping[str, Any]) -> None:
        write_json(self.path / name, {"format": FORMAT, "version": VERSION, **content})

    @contextlib.contextmanager
    def claim(self, about: Mapping[str, Any], host: int = 0) -> Iterator[None]:
        """Locks the folder for a new run, or for the rest of the same one."""
        refuse_foreign(self.path, "config.json")
        with locked(self.path, host):
            if (self.path / "config.json").exists():
                self._check_same(plain(about))
            else:
                self.write("config.json", about)
            yield

    def _check_same(self, about: Mapping[str, Any]) -> None:
        stored = self.about()
        there, here = flatten(stored["config"]), flatten(about["config"])
        changes = [f"{key} is {there.get(key)} there and {here.get(key)} here" for key in differing_keys(there, here)]
        if stored["data"]["fingerprint"] != about["data"]["fingerprint"]:
            sides = (f"{data['title']} ({data['fingerprint'][:12]})" for data in (stored["data"], about["data"]))
            changes.insert(0, "the data is {} there and {} here".format(*sides))
        if changes:
            raise FolderTakenError(f"{self.path} holds another run: {some(changes)}. Choose another --workdir.")


def read_stored(path: Path, format_name: str, if_missing: str) -> dict[str, Any]:
    if not path.is_file():
        raise UserError(if_missing)
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise UserError(f"{path} is damaged ({error}).") from error
    if not isinstance(content, dict) or content.get("format") != format_name:
        raise UserError(f"{path} was not written by eegjax.")
    check_version(path, content.get("version"), VERSION)
    return content


def refuse_foreign(path: Path, marker: str, flag: str = "--workdir") -> None:
    """Refuses a folder that holds anything, unless `marker` shows it to be ours."""
    if path.exists() and not path.is_dir():
        raise UserError(f"{path} is a file. {flag} must be a folder.")
    # A scheduler often opens a job's log in its folder before the job starts.
    names = [file.name for file in path.glob("[!.]*") if file.suffix not in (".log", ".out", ".err")]
    if names and marker not in names:
        raise UserError(f"{path} holds other files ({some(sorted(names), 3)}). Choose a new or empty {flag}.")


@contextlib.contextmanager
def locked(path: Path, host: int) -> Iterator[None]:
    """Holds a lock that the system drops when this process ends, however it ends."""
    path.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path / f".lock-{host}", is_singleton=True)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise FolderTakenError(f"Another run is writing to {path}. Wait for it, or choose another --workdir.") from None
    try:
        yield
    finally:
        lock.release()


def fresh_folder(name: str) -> Path:
    """Makes a new folder under runs/."""
    stem = f"{name.replace('/', '_')}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    for attempt in itertools.count(1):
        path = Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}")
        with contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path
