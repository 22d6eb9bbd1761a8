"""A table of labels, for one recording or for a folder of them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.data.events import Event
from eegjax.data.labels.headings import Column
from eegjax.data.labels.kinds import EMPTY, Levels, kinds_of
from eegjax.data.labels.marks import Labels, Mark, seizures_of
from eegjax.data.labels.sheets import Sheet, read_sheet
from eegjax.data.labels.times import DAY, Time, in_seconds, parse_time
from eegjax.data.labels.vocabulary import Meaning, Vocabulary, tokens
from eegjax.errors import UserError, short_list, warn

_NOT_TIMED = (Meaning.BACKGROUND, Meaning.OTHER)


class Row(NamedTuple):
    line: int
    file: str = ""
    subject: str | None = None
    text: str = ""
    meaning: Meaning | None = None  # None for a row that only names its file
    onset: Time | None = None
    offset: Time | None = None
    duration: float | None = None
    recording_duration: float | None = None
    recording_start: Time | None = None  # where the table counts its times from the clock
    date: str | None = None  # SzCORE's `dateTime`


class LabelTable(NamedTuple):
    path: Path
    rows: list[Row]
    notes: tuple[str, ...]


class _Span(NamedTuple):
    """The columns of one seizure. A wide table has several in a row."""

    onset: Column
    offset: Column | None
    duration: Column | None


def read_table(
    path: Path, vocabulary: Vocabulary, *, with_files: bool = True, levels: Levels | None = None
) -> LabelTable:
    sheet = read_sheet(path, with_files=with_files)
    spans, kinds = _spans(sheet), kinds_of(sheet, vocabulary, levels or {})
    single = {role: _only(sheet, role) for role in ("file", "folder", "subject", "total", "recording start", "date")}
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
        filled = [span for span in spans if any(_cell(cells, column) for column in span)]
        if not filled and kinds.said and meaning.is_seizure:
            raise UserError(f"{where}: the row says '{text}', and has no times.")
        marked = [_timed(where, row._replace(text=text, meaning=meaning), cells, span, kinds.said) for span in filled]
        rows += marked or [row]
    for note in kinds.notes:
        warn(note)
    return LabelTable(path, rows, kinds.notes)


def labels_from(table: LabelTable, rows: Sequence[Row], duration: float, start_time: str | None) -> Labels:
    """The seizures in one recording's `rows`. Times by the clock need its `duration` and `start_time`."""
    timed = [row for row in rows if row.onset]
    times = [time for row in timed for time in (row.onset, row.offset) if time]
    table_start = next((row.recording_start for row in rows if row.recording_start), None)
    where = f"{table.path}, line {timed[0].line}" if timed else str(table.path)
    places, reading = in_seconds(where, times, duration, start_time, table_start)
    at = dict(zip(times, places))
    marks = [Mark(0, 0, row.text, row.meaning) for row in rows if row.meaning and not row.onset]
    for row in timed:
        assert row.onset and row.meaning
        length = at[row.offset] - at[row.onset] if row.offset else row.duration or 0
        _check_length(f"{table.path}, line {row.line}", row, at[row.onset], length)
        marks.append(Mark(at[row.onset], length, row.text, row.meaning))
    lines = sorted({row.line for row in timed if row.meaning and row.meaning.is_seizure})
    origin = table.path.name + (f", line{'s' if len(lines) > 1 else ''} {short_list(lines)}" if lines else "")
    if reading:
        origin += f", read as {reading}"
    if any(
        mark.meaning in (Meaning.START, Meaning.END) or not mark.duration for mark in marks if mark.meaning.is_seizure
    ):
        return seizures_of(
            f"{table.path} ({rows[0].file})" if rows[0].file else str(table.path), marks, duration, origin
        )
    # Each row is a whole seizure, however short, and no "end" belongs to it.
    others = seizures_of("", [mark for mark in marks if not mark.meaning.is_seizure], duration, origin)
    return others._replace(events=tuple(Event(mark.onset, mark.duration) for mark in marks if mark.meaning.is_seizure))


def _timed(where: str, row: Row, cells: Sequence[str], span: _Span, kind_is_said: bool) -> Row:
    if row.meaning in _NOT_TIMED:
        return row
    onset, offset, duration = (_time(where, name, cells, column) for name, column in zip(span._fields, span))
    if onset is None or not (offset or duration or kind_is_said):
        raise UserError(f"{where}: a seizure needs an onset, and an offset or a duration.")
    return row._replace(onset=onset, offset=offset, duration=duration.seconds if duration else None)


def _check_length(where: str, row: Row, onset: float, length: float) -> None:
    if row.offset and row.duration is not None and abs(length - row.duration) > 1:
        raise UserError(f"{where}: the onset, offset and duration disagree.")
    if onset < 0 or length < 0 or (length == 0 and not row.text):
        midnight = " Past midnight, add (clock) to the headings." if row.offset and length < -DAY / 2 else ""
        raise UserError(f"{where}: the seizure at {onset:g} s must start at 0 or later, and end after that.{midnight}")


def _cell(cells: Sequence[str], column: Column | None) -> str:
    return "" if column is None or cells[column.place].lower() in (*EMPTY, "none") else cells[column.place]


def _time(where: str, name: str, cells: Sequence[str], column: Column | None) -> Time | None:
    return parse_time(where, name, text, column) if column and (text := _cell(cells, column)) else None


def _spans(sheet: Sheet) -> list[_Span]:
    onsets = _timing(sheet, "onset") or _timing(sheet, "time")
    offsets, durations = _timing(sheet, "offset"), _timing(sheet, "duration")
    # start, end, start, end; or start 1, end 1, start 2, end 2.
    repeated = len({tuple(tokens(column.heading)) for column in onsets}) == 1
    if repeated and (offsets or durations) and all(len(each) in (0, len(onsets)) for each in (offsets, durations)):
        blank = [None] * len(onsets)
        return list(map(_Span, onsets, offsets or blank, durations or blank))
    onset, offset, duration = (_one(sheet, each) for each in (onsets, offsets, durations))
    assert onset
    return [_Span(onset, offset, duration)]


def _timing(sheet: Sheet, role: str) -> list[Column]:
    columns = sheet.having(role)
    usable = [column for column in columns if column.scale is not None]
    if columns and not usable:
        raise UserError(f"{sheet.path}: give '{columns[0].heading}' in s, ms, min or h.")
    return usable


def _only(sheet: Sheet, role: str) -> Column | None:
    columns = sheet.having(role)
    if role == "file" and len(columns) > 1:
        # A column of file names outranks one that numbers the records, and a whole path its last part.
        named = [each for each in columns if any(re.search(r"\.[A-Za-z]\w+$", cell) for cell in sheet.cells(each))]
        columns = named or columns
        for whole in columns:
            if all(all(map(str.endswith, sheet.cells(whole), sheet.cells(other))) for other in columns):
                return whole
    if role == "subject" and len(columns) > 1:
        together = set(zip(*map(sheet.cells, columns)))
        if all(len(set(sheet.cells(column))) == len(together) for column in columns):
            return columns[0]  # two names for the same people
    return _one(sheet, columns)


def _one(sheet: Sheet, columns: Sequence[Column]) -> Column | None:
    """Several columns in one role are refused, unless they say the same."""
    filled = [column for column in columns if any(_cell(cells, column) for _, cells in sheet.rows)] or columns[:1]
    for other in filled[1:]:
        if (sheet.cells(other), other.scale) != (sheet.cells(filled[0]), filled[0].scale):
            raise UserError(
                f"{sheet.path}: both '{filled[0].heading}' and '{other.heading}' could be the {other.role}. "
                "Remove or rename one."
            )
    return filled[0] if filled else None
