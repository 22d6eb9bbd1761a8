"""Reading a table of labels, for one recording or for a folder of them."""

import collections
import dataclasses
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.data.clocks import Pause, span_with_pauses
from eegjax.data.labels.headings import Column
from eegjax.data.labels.kinds import EMPTY, Levels, kinds_of
from eegjax.data.labels.marks import Labels, Mark, seizures_of
from eegjax.data.labels.sheets import Sheet, read_sheet
from eegjax.data.labels.times import DAY, RecordingTimes, Time, parse_time
from eegjax.data.labels.vocabulary import Meaning, Vocabulary, normalize, tokens
from eegjax.data.manifest import NO, UNDECIDED, YES, SeizureRow
from eegjax.data.text import decimal_marks
from eegjax.errors import UserError, short_list, warn

_OTHER_EVENTS = (Meaning.BACKGROUND, Meaning.OTHER)
_AGREEMENT_SECONDS = 1.0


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
    duration: Time | None = None
    rater: str = ""
    doubt: str = ""  # what there is to decide about the row's kind
    fault: str = ""  # why the row's times cannot be read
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
    path: Path, vocabulary: Vocabulary, *, with_files: bool = True, levels: Levels | None = None, is_bids: bool = False
) -> LabelTable:
    """Reads a label table.

    Args:
        path: The table.
        vocabulary: The interpreter of its texts.
        with_files: Whether each row names its recording.
        levels: What the codes in its cells stand for.
        is_bids: Whether it is the events file of a BIDS recording.
    """
    sheet = read_sheet(path, with_files=with_files)
    time_columns = _time_columns(sheet)
    kinds = kinds_of(sheet, vocabulary, levels or {}, is_bids=is_bids)
    marks = decimal_marks(
        cell for column in sheet.having("onset", "offset", "duration", "time") for cell in sheet.cells(column)
    )
    single = {
        role: _single_column(sheet, role) for role in ("file", "folder", "subject", "total", "recording start", "date")
    }
    raters = sheet.having("rater")
    rows = []
    for (line, cells), (text, meaning, doubt) in zip(sheet.rows, kinds.of_rows):
        where = f"{path}, line {line}"
        values = {role: _cell(cells, column) for role, column in single.items()}
        if single["file"] and not values["file"]:
            raise UserError(f"{where} names no file.")
        try:
            total = _time("recording's duration", cells, single["total"], marks)
            recording_start = _time("recording's start", cells, single["recording start"], marks)
        except UserError as error:
            raise UserError(f"{where}: {error}") from None
        row = Row(
            line=line,
            file="/".join(filter(None, (values["folder"], values["file"]))) if values["file"] else "",
            subject=values["subject"] or None,
            recording_duration=total.seconds if total else None,
            recording_start=recording_start,
            rater=" ".join(filter(None, (_cell(cells, column) for column in raters))),
            date=values["date"] or None,
        )
        filled = [columns for columns in time_columns if any(_cell(cells, column) for column in columns)]
        event = row._replace(
            text=text,
            meaning=meaning,
            seizure_type=_seizure_type(sheet, cells, text, vocabulary),
            is_free_text=vocabulary.is_free_text(text),
            doubt=doubt,
        )
        if not filled and kinds.has_kind_column and meaning.is_seizure:
            row = event._replace(fault="it has no times.")
        rows += [_with_times(event, cells, columns, marks, kinds.has_kind_column) for columns in filled] or [row]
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


def labels_from(
    table: LabelTable,
    rows: Sequence[Row],
    duration: float,
    start: str | None,
    pauses: Sequence[Pause] = (),
    clock_lost_at: float = math.inf,
) -> Labels:
    """Returns the labels in one recording's rows.

    Times of day need the recording's `duration` and `start`. Seconds count the signal, and so are moved by `pauses`,
    unless the table gives a length of the recording that includes those. A time of day after `clock_lost_at`
    seconds is in doubt.
    """
    if any(row.recording_duration and abs(row.recording_duration - duration) < 0.5 for row in rows):
        pauses = ()
    timed = [row for row in rows if row.onset]
    deciding = [row for row in timed if row.meaning not in _OTHER_EVENTS] or timed
    table_start = next((row.recording_start for row in rows if row.recording_start), None)
    seizure_times = [time for row in deciding for time in (row.onset, row.offset) if time]
    times = RecordingTimes(seizure_times, duration, start, table_start, pauses)

    marks: dict[str, list[Mark]] = {row.rater: [] for row in rows if row.rater or row.meaning}
    unplaced = []
    for row in (row for row in rows if row.meaning):
        origin = _origin(table, [row.line], row.onset and times.reading_of(row.onset))
        try:
            mark = _mark(row, origin, times, duration, pauses)
        except UserError as error:
            use = NO if row.meaning in _OTHER_EVENTS else UNDECIDED
            unplaced.append(SeizureRow(type=row.seizure_type, use=use, note=str(error), text=row.text, origin=origin))
            continue
        is_by_clock = row.onset and times.is_by_clock(row.onset)
        if is_by_clock and mark.meaning.is_seizure and mark.onset + mark.duration > clock_lost_at:
            doubt = f"it is given by the clock, and an unknown time is missing from the file at {clock_lost_at:g} s."
            mark = mark._replace(meaning=Meaning.DOUBTFUL, doubt=doubt)
        marks[row.rater].append(mark)

    seizures = [row for row in timed if row.meaning and row.meaning.is_seizure]
    origin = _origin(table, [row.line for row in seizures], times.reading_of(seizure_times[0]) if seizures else None)
    name = f"{table.path} ({rows[0].file})" if rows and rows[0].file else str(table.path)
    by_rater = {}
    for rater, own in marks.items():
        # If each row is a whole seizure, then no row's "end" belongs to another.
        are_whole = all(mark.meaning == Meaning.SEIZURE and mark.duration for mark in own if mark.meaning.is_seizure)
        by_rater[rater] = seizures_of(name, own, duration, origin, are_whole=are_whole)
    passed_over = collections.Counter(row.text for row in unplaced if row.use == NO and row.text)
    for labels in by_rater.values():
        passed_over.update(labels.passed_over)
    notes = tuple(note for labels in by_rater.values() for note in labels.notes)
    return Labels((*_compared(by_rater), *unplaced), origin, dict(passed_over), notes)


def _origin(table: LabelTable, lines: Sequence[int | str], reading: str | None) -> str:
    lines = list(dict.fromkeys(lines))
    place = f", line{'s' if len(lines) > 1 else ''} {short_list(lines)}" if lines else ""
    return f"{table.path.name}{place}{f', read as {reading}' if reading else ''}"


def _mark(row: Row, origin: str, times: RecordingTimes, duration: float, pauses: Sequence[Pause]) -> Mark:
    """Places a row in its recording, or raises an error that says why it cannot be placed."""
    if row.fault or row.onset is None or row.meaning is None:
        raise UserError(row.fault)
    onset = times.seconds(row.onset)
    length = row.duration.seconds if row.duration else 0.0
    if row.offset:
        length = times.seconds(row.offset, is_end=True) - onset
    elif not times.reading_of(row.onset):
        length = span_with_pauses(row.onset.seconds, length, pauses)[1]
    mark = Mark(onset, length, row.text, row.meaning, row.seizure_type, row.is_free_text, origin, row.doubt)
    if row.meaning in _OTHER_EVENTS:
        return mark
    if length < 0 or (length == 0 and not row.text and not row.doubt):
        midnight = " Past midnight, add (clock) to the headings." if row.offset and length < -DAY / 2 else ""
        raise UserError(f"the seizure at {onset:g} s must end after it starts.{midnight}")

    cells = [time for time in (row.onset, row.offset, row.duration) if time]
    unclear = [time for time in cells if time.as_thousands]
    doubt = times.doubt if any(len(time.readings) > 1 for time in cells) else ""
    if row.offset and row.duration and abs(length - row.duration.seconds) > 1 and not pauses:
        doubt = "the onset, offset and duration disagree."
    elif unclear and all((time.as_thousands or 0) <= duration for time in unclear):
        doubt = f"'{unclear[0].text}' could be {unclear[0].seconds:g} s or {unclear[0].as_thousands:g} s."
    return mark._replace(meaning=Meaning.DOUBTFUL, doubt=doubt) if doubt else mark


def _compared(by_rater: dict[str, Labels]) -> list[SeizureRow]:
    """Returns the rows of all who rated one recording. A seizure is undecided unless each of them marked it alike."""
    seizures = {rater: [row for row in labels.rows if row.use == YES] for rater, labels in by_rater.items() if rater}

    def agree(first: SeizureRow, second: SeizureRow) -> bool:
        apart = max(abs(first.event.onset - second.event.onset), abs(first.event.offset - second.event.offset))
        return apart <= _AGREEMENT_SECONDS and len({first.type, second.type} - {None}) < 2

    rows = []
    for rater, labels in by_rater.items():
        for row in labels.rows:
            others = {other: own for other, own in seizures.items() if other != rater and rater and row.use == YES}
            if against := [other for other, own in others.items() if not any(agree(row, each) for each in own)]:
                row = row.doubted(f"the rater {rater} marked it, and {short_list(against)} did not mark it alike.")
            rows.append(dataclasses.replace(row, rater=rater))
    return sorted(rows, key=lambda row: row.onset or 0)


def _with_times(
    row: Row, cells: Sequence[str], span: _TimeColumns, marks: Collection[str], has_kind_column: bool
) -> Row:
    try:
        onset, offset, duration = (_time(name, cells, column, marks) for name, column in zip(span._fields, span))
    except UserError as error:
        return row._replace(fault=str(error))
    if onset is None or not (offset or duration or has_kind_column or row.doubt):
        return row._replace(fault="a seizure needs an onset, and an offset or a duration.")
    return row._replace(onset=onset, offset=offset, duration=duration)


def _cell(cells: Sequence[str], column: Column | None) -> str:
    return "" if column is None or normalize(cells[column.position]) in (*EMPTY, "none") else cells[column.position]


def _time(name: str, cells: Sequence[str], column: Column | None, marks: Collection[str]) -> Time | None:
    return parse_time(name, text, column, marks) if column and (text := _cell(cells, column)) else None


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
