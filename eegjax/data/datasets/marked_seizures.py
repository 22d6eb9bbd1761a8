"""The seizures that are marked for a recording, to show beside those that are detected."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.datasets.listing import find_recordings, find_table
from eegjax.data.events import Event
from eegjax.data.formats.signal_files import OpenedFile, without_suffix
from eegjax.data.labels.row_paths import match_rows
from eegjax.data.labels.tables import LabelTable, Row, labels_from, read_table
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.readers import is_detection, own_labels
from eegjax.data.recording import Source
from eegjax.errors import UserError, warn


class MarkedSeizures:
    """Finds a recording's labels as `prepare` would: in the folder that the user named, or else in the file's own."""

    def __init__(self, paths: Sequence[Path]):
        self._folders = [path for path in paths if path.is_dir()]
        self._tables: dict[Path, tuple[LabelTable, dict[str, list[Row]]] | None] = {}

    def of(self, opened: OpenedFile, source: Source) -> tuple[Event, ...]:
        """Returns the seizures that are marked for a recording. Labels that cannot be read give only a warning."""
        root = next((folder for folder in self._folders if opened.path.is_relative_to(folder)), opened.path.parent)
        name = without_suffix(opened.path.relative_to(root)).as_posix()
        try:
            with warnings.catch_warnings(action="ignore"):
                table, rows = self._table(root) or (None, {})
                if table and rows.get(name):
                    return source.with_labels(labels_from(table, rows[name], source.duration, source.start_time)).events
                if is_detection(opened.path):
                    return ()
                return source.with_labels(own_labels(opened, source, Vocabulary())).events
        except UserError as error:
            warn(f"The page shows no marked seizures, since the labels cannot be read: {error}")
            return ()

    def _table(self, root: Path) -> tuple[LabelTable, dict[str, list[Row]]] | None:
        """Returns a folder's label table with its rows by recording, or None. It is read only once."""
        if root not in self._tables:
            self._tables[root] = None
            if path := find_table(root):
                table = read_table(path, Vocabulary())
                self._tables[root] = (
                    table,
                    match_rows(table, list(find_recordings(root, path).files), "is not there.", root),
                )
        return self._tables[root]
