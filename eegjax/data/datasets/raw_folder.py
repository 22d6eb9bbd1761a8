"""The recordings of a folder, each of which is opened only once."""

import collections
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from eegjax.data.datasets.listing import find_recordings
from eegjax.data.folders import Folders
from eegjax.data.formats.signal_files import OpenedFile
from eegjax.data.text import MAX_TABLE_BYTES
from eegjax.errors import UserError


class RawFolder:
    """A folder of recordings. A file is named by its path below `root`, as in the manifest.

    Args:
        title: The name of the data set.
        root: The folder.
        recordings: The path of each recording, by a name that has its folders and no suffix.
        text_fs: The sampling rate of text files.
        notes: What the user should know about the files that are no recordings.
        tables: The files that could hold labels.
    """

    def __init__(
        self,
        title: str,
        root: Path,
        recordings: Mapping[str, Path],
        *,
        text_fs: float | None = None,
        notes: Sequence[str] = (),
        tables: Sequence[Path] = (),
    ):
        self.title = title
        self.root = root
        self.notes = list(notes)
        self.names = {path.relative_to(root).as_posix(): name for name, path in recordings.items()}
        self._stems = collections.Counter(PurePosixPath(name).name for name in recordings)
        self._tables = tables
        self._text_fs = text_fs
        self._folders = Folders()

    @classmethod
    def at(cls, path: Path, *, table: Path | None = None, text_fs: float | None = None) -> "RawFolder":
        """Finds the recordings in a folder, or takes a single file. `table` is a label table, and so no recording."""
        if not path.exists() and not path.is_symlink():
            raise UserError(f"There is no file or folder {path}.")
        recordings, notes, tables = find_recordings(path, table)
        if not recordings:
            raise UserError(f"{path} holds no recording that eegjax reads. {' '.join(notes)}".strip())
        root = path if path.is_dir() else path.parent
        return cls(path.absolute().resolve().name, root, recordings, text_fs=text_fs, notes=notes, tables=tables)

    def label_checksums(self) -> dict[str, str]:
        """Returns the checksum of each file that could hold labels. A file too large for a label table has none."""
        small = [path for path in self._tables if path.is_file() and path.stat().st_size <= MAX_TABLE_BYTES]
        return {path.relative_to(self.root).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in small}

    def open(self, file: str) -> OpenedFile:
        return self._folders.once(OpenedFile, self.root / file, self._text_fs, self._folders)

    def record_name(self, file: str) -> str:
        """Returns the name of a file's record. It has the file's folders only if another file has the same name."""
        stem = PurePosixPath(self.names[file]).name
        return stem if self._stems[stem] == 1 else self.names[file]
