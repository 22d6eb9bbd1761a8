"""Reading a table of labels, for one recording or for a folder of them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.data.events import Event
from eegjax.data.labels.headings import Column
from eegjax.data.labels.kinds import EMPTY, Levels, kinds_of
from eegjax.data.labels.marks import Labels, Mark, free_text_notes, seizures_of
from eegjax.data.labels.sheets import Sheet, read_sheet
from eegjax.data.labels.times import DAY, Time, in_seconds, parse_time
from eegjax.data.labels.vocabulary import Meaning, Vocabulary, normalize, tokens
from eegjax.errors import UserError, short_list, warn

_MEANINGS_WITHOUT_TIMES = (Meaning.BACKGROUND, Meaning.OTHER)


class Row(NamedTuple):
    """One event of a label table, or a row that only names a recording."""

    line: int | str
    file: str = ""
    subject: str | None = None
    text: str = ""
    meaning: Meaning | None = None  # None for a row that only names its file
    seizure_type: str | None = None
    is_free_text: bool = False
    onset: Time | None = None
    offset: Time | None = None
    duration: float | None = None
    recording_duration: float | None = None
    recording_start: Time | None = None  # set if the table gives its times by the clock
    date: str | None = None  # SzCORE's `dateTime`


class LabelTable(NamedTuple):
    path: Path
    rows: list[Row]
    notes: tuple[str, ...]


class _TimeColumns(NamedTuple):
    """The columns that give the times of one seizure. A wide table has several such groups in a row."""

    onset: Column
    offset: Column | None
    duration: Column | None


def read_table(
    path: Path, vocabulary: Vocabulary, *, with_files: bool = True, levels: Levels | None = None
) -> LabelTable:
    """Reads a label table. With `with_files`, each row names its recording. `levels` explains codes in the cells."""
    sheet = read_sheet(path, with_files=with_files)
    time_columns = _time_columns(sheet)
    kinds = kinds_of(sheet, vocabulary, levels or {})
    single = {
        role: _single_column(sheet, role) for role in ("file", "folder", "subject", "total", "recording start", "date")
    }
    rows = []
    for (line, cells), (text, meaning) in zip(sheet.rows, kinds.of_rows):
        where = f"{path}, line {line}"
        values = {role: _cell(cells, column) for role, column in single.items()}
        if single["file"] and not values["file"]:
            raise UserError(f"{where} names no file.")
        total = _time(where, "recording's duration", cells, single["total"])
        row = Row(
            line=line,
            file="/".join(filter(None, (values["folder"], values["file"]))) if values["file"] else "",
            subject=values["subject"] or None,
            recording_duration=total.seconds if total else None,
            recording_start=_time(where, "recording's start", cells, single["recording start"]),
            date=values["date"] or None,
        )
        filled = [columns for columns in time_columns if any(_cell(cells, column) for column in columns)]
        if not filled and kinds.has_kind_column and meaning.is_seizure:
            raise UserError(f"{where}: the row says '{text}', and has no times.")
        event = row._replace(
            text=text,
            meaning=meaning,
            seizure_type=_seizure_type(sheet, cells, text, vocabulary),
            is_free_text=vocabulary.is_free_text(text),
        )
        rows += [_with_times(where, event, cells, columns, kinds.has_kind_column) for columns in filled] or [row]
    notes = (*sheet.notes, *kinds.notes)
    for note in notes:
        warn(note)
    return LabelTable(path, rows, notes)


def _seizure_type(sheet: Sheet, cells: Sequence[str], kind: str, vocabulary: Vocabulary) -> str | None:
    """Returns a row's type of seizure, from a column for that, or else from a column of kinds."""
    types = [_cell(cells, column) for column in sheet.having("seizure type")]
    types += [
        vocabulary.seizure_type(text) or ""
        for text in (kind, *(_cell(cells, column) for column in sheet.having("kind")))
    ]
    return next(filter(None, types), None)


def labels_from(table: LabelTable, rows: Sequence[Row], duration: float, start_time: str | None) -> Labels:
    """Returns the seizures in one recording's rows. Times of day need the recording's `duration` and `start_time`."""
    timed = [row for row in rows if row.onset]
    times = [time for row in timed for time in (row.onset, row.offset) if time]
    table_start = next((row.recording_start for row in rows if row.recording_start), None)
    where = f"{table.path}, line {timed[0].line}" if timed else str(table.path)
    seconds, reading = in_seconds(where, times, duration, start_time, table_start)
    seconds_of = dict(zip(times, seconds))

    marks = [Mark(0, 0, row.text, row.meaning) for row in rows if row.meaning and not row.onset]
    for row in timed:
        assert row.onset is not None
        assert row.meaning is not None
        onset = seconds_of[row.onset]
        length = seconds_of[row.offset] - onset if row.offset else row.duration or 0
        _check_length(f"{table.path}, line {row.line}", row, onset, length)
        marks.append(Mark(onset, length, row.text, row.meaning, row.seizure_type, row.is_free_text))

    lines = list(dict.fromkeys(row.line for row in timed if row.meaning and row.meaning.is_seizure))
    origin = table.path.name
    if lines:
        origin += f", line{'s' if len(lines) > 1 else ''} {short_list(lines)}"
    if reading:
        origin += f", read as {reading}"
    name = f"{table.path} ({rows[0].file})" if rows and rows[0].file else str(table.path)
    seizures = [mark for mark in marks if mark.meaning.is_seizure]
    if any(mark.meaning != Meaning.SEIZURE or not mark.duration for mark in seizures):
        return seizures_of(name, marks, duration, origin)

    # Each row is a whole seizure, however short, so no row's "end" belongs to another.
    others = seizures_of(name, [mark for mark in marks if not mark.meaning.is_seizure], duration, origin)
    notes = free_text_notes(name, seizures)
    for note in notes:
        warn(note)
    return others._replace(
        events=tuple(Event(mark.onset, mark.duration, mark.seizure_type) for mark in seizures), notes=notes
    )


def _with_times(where: str, row: Row, cells: Sequence[str], span: _TimeColumns, has_kind_column: bool) -> Row:
    if row.meaning in _MEANINGS_WITHOUT_TIMES:
        return row
    onset, offset, duration = (_time(where, name, cells, column) for name, column in zip(span._fields, span))
    if onset is None or not (offset or duration or has_kind_column):
        raise UserError(f"{where}: a seizure needs an onset, and an offset or a duration.")
    return row._replace(onset=onset, offset=offset, duration=duration.seconds if duration else None)


def _check_length(where: str, row: Row, onset: float, length: float) -> None:
    if row.offset and row.duration is not None and abs(length - row.duration) > 1:
        raise UserError(f"{where}: the onset, offset and duration disagree.")
    if onset < 0 or length < 0 or (length == 0 and not row.text):
        midnight = " Past midnight, add (clock) to the headings." if row.offset and length < -DAY / 2 else ""
        raise UserError(f"{where}: the seizure at {onset:g} s must start at 0 or later, and end after that.{midnight}")


def _cell(cells: Sequence[str], column: Column | None) -> str:
    return "" if column is None or normalize(cells[column.position]) in (*EMPTY, "none") else cells[column.position]


def _time(where: str, name: str, cells: Sequence[str], column: Column | None) -> Time | None:
    return parse_time(where, name, text, column) if column and (text := _cell(cells, column)) else None


def _time_columns(sheet: Sheet) -> list[_TimeColumns]:
    onsets = _columns_with_time_unit(sheet, "onset") or _columns_with_time_unit(sheet, "time")
    offsets, durations = _columns_with_time_unit(sheet, "offset"), _columns_with_time_unit(sheet, "duration")
    # A wide table repeats its headings, as in "start, end, start, end" or "start 1, end 1, start 2, end 2".
    repeated = len({tuple(tokens(column.heading)) for column in onsets}) == 1
    if repeated and (offsets or durations) and all(len(column) in (0, len(onsets)) for column in (offsets, durations)):
        blank = [None] * len(onsets)
        return list(map(_TimeColumns, onsets, offsets or blank, durations or blank))
    onset, offset, duration = (_require_single(sheet, column) for column in (onsets, offsets, durations))
    assert onset
    return [_TimeColumns(onset, offset, duration)]


def _columns_with_time_unit(sheet: Sheet, role: str) -> list[Column]:
    columns = sheet.having(role)
    usable = [column for column in columns if column.scale is not None]
    if columns and not usable:
        raise UserError(f"{sheet.path}: give '{columns[0].heading}' in s, ms, min or h.")
    return usable


def _single_column(sheet: Sheet, role: str) -> Column | None:
    """Returns the one column with a role, if there is any. Of several, it chooses only where that is safe."""
    columns = sheet.having(role)
    if role == "file" and len(columns) > 1:
        # A column of file names is preferred to one that numbers the records, and a whole path to its last part.
        named = [
            column for column in columns if any(re.search(r"\.[A-Za-z]\w+$", cell) for cell in sheet.cells(column))
        ]
        columns = named or columns
        for whole in columns:
            if all(all(map(str.endswith, sheet.cells(whole), sheet.cells(other))) for other in columns):
                return whole
    if role == "subject" and len(columns) > 1:
        together = set(zip(*map(sheet.cells, columns)))
        if all(len(set(sheet.cells(column))) == len(together) for column in columns):
            return columns[0]  # The columns are two names for the same people.
    return _require_single(sheet, columns)


def _require_single(sheet: Sheet, columns: Sequence[Column]) -> Column | None:
    """Returns the one column of `columns` that is filled. Several are refused, unless their cells are equal."""
    filled = [column for column in columns if any(_cell(cells, column) for _, cells in sheet.rows)] or columns[:1]
    for other in filled[1:]:
        if (sheet.cells(other), other.scale) != (sheet.cells(filled[0]), filled[0].scale):
            raise UserError(
                f"{sheet.path}: both '{filled[0].heading}' and '{other.heading}' could be the {other.role}. "
                "Remove or rename one."
            )
    return filled[0] if filled else None
