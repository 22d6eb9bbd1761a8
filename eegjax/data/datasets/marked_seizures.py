"""The seizures that are marked for a recording, to show beside those that are detected."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.datasets.listing import find_recordings, find_table
from eegjax.data.events import Event, merged
from eegjax.data.folders import Folders
from eegjax.data.formats.signal_files import OpenedFile, without_suffix
from eegjax.data.labels.marks import Labels
from eegjax.data.labels.row_paths import match_rows
from eegjax.data.labels.tables import LabelTable, Row, labels_from, read_table
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.manifest import UNDECIDED, YES, SeizureRow, questions
from eegjax.data.readers import is_detection, own_labels
from eegjax.data.recording import Source
from eegjax.data.timeline import Placed, part_in
from eegjax.errors import UserError, warn


class MarkedSeizures:
    """Finds a recording's labels as `prepare` would: in the folder that the user named, or else in the file's own."""

    def __init__(self, paths: Sequence[Path]):
        self._folders = [path for path in paths if path.is_dir()]
        self._tables: dict[Path, tuple[LabelTable, dict[str, list[Row]]] | None] = {}
        self._unmatched: list[str] = []
        self._listings = Folders()

    def of(self, opened: OpenedFile, source: Source) -> tuple[Event, ...]:
        """Returns the seizures that are marked for a recording. Labels in doubt, or unreadable, give only a warning."""
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = self._labels(opened, source).rows
        except UserError as error:
            warn(f"The page shows no marked seizures, since the labels cannot be read: {error}")
            return ()
        if self._unmatched:
            warn(f"The page may lack marked seizures. {' '.join(self._unmatched[:3])}")
        rows = tuple(row.doubted("it lies outside the recording.") if _is_outside(row, source) else row for row in rows)
        if undecided := [row for row in rows if row.use == UNDECIDED]:
            warn(f"{opened.path}: the page shows only the marked seizures that are certain. {questions(undecided)}")
        parts = (part_in(row.event, Placed(source, 0.0)) for row in rows if row.use == YES)
        return tuple(merged(part for part in parts if part))

    def _labels(self, opened: OpenedFile, source: Source) -> Labels:
        root = next((folder for folder in self._folders if opened.path.is_relative_to(folder)), opened.path.parent)
        name = without_suffix(opened.path.relative_to(root)).as_posix()
        table, rows = self._table(root) or (None, {})
        if table and rows.get(name):
            return labels_from(
                table, rows[name], source.duration, opened.start_on_the_wall, opened.pauses, opened.clock_lost_at
            )
        # All recordings share one listing of their folder.
        opened.folders = self._listings
        return Labels() if is_detection(opened.path, opened.folders) else own_labels(opened, Vocabulary())

    def _table(self, root: Path) -> tuple[LabelTable, dict[str, list[Row]]] | None:
        """Returns a folder's label table with its rows by recording, or None. It is read only once."""
        if root not in self._tables:
            self._tables[root] = None
            if path := find_table(root):
                table = read_table(path, Vocabulary())
                rows, unmatched = match_rows(table, list(find_recordings(root, path).files), "is not there.", root)
                self._tables[root] = table, rows
                self._unmatched += [f"{path}, line {row.line}: {why}" for row, why in unmatched]
        return self._tables[root]


def _is_outside(row: SeizureRow, source: Source) -> bool:
    return row.use == YES and part_in(row.event, Placed(source, 0.0)) is None
