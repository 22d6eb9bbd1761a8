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
    """Finds them as `prepare` would in the folder that was named, or for a file in its own."""

    def __init__(self, paths: Sequence[Path]):
        self._folders = [path for path in paths if path.is_dir()]
        self._tables: dict[Path, tuple[LabelTable, dict[str, list[Row]]] | None] = {}

    def of(self, opened: OpenedFile, source: Source) -> tuple[Event, ...]:
        root = next((each for each in self._folders if opened.path.is_relative_to(each)), opened.path.parent)
        try:
            with warnings.catch_warnings(action="ignore"):
                table = self._table(root)
                if table and (rows := table[1].get(without_suffix(opened.path.relative_to(root)).as_posix())):
                    return source.with_labels(labels_from(table[0], rows, source.duration, source.start_time)).events
                return (
                    ()
                    if is_detection(opened.path)
                    else source.with_labels(own_labels(opened, source, Vocabulary())).events
                )
        except UserError as error:
            warn(f"The page shows no marked seizures, since the labels cannot be read: {error}")
            return ()

    def _table(self, root: Path) -> tuple[LabelTable, dict[str, list[Row]]] | None:
        if root not in self._tables:
            self._tables[root] = None
            if path := find_table(root):
                table = read_table(path, Vocabulary())
                self._tables[root] = (
                    table,
                    match_rows(table, list(find_recordings(root, path).files), "is not there.", root),
                )
        return self._tables[root]
