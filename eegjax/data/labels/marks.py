"""From a recording's marks, whether they are annotations or rows of a table, to rows of its manifest.

A mark that may change a label, and that no rule accounts for, gives an undecided row.
"""

import bisect
import collections
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from eegjax.data.events import Event, merged
from eegjax.data.labels.vocabulary import (
    Meaning,
    Vocabulary,
    has_end_word,
    is_sentence,
    names_other_event,
    normalize,
    tokens,
)
from eegjax.data.manifest import NO, UNDECIDED, YES, SeizureRow, questions
from eegjax.errors import UserError, warn

_MAX_MARKER_SECONDS = 2.0  # Viewers give even a marker of one moment some length.
SAME_SEIZURE_SECONDS = 60.0  # A seizure's electrical and clinical onsets, or ends, may lie this far apart.
_MAX_OPEN_END_SECONDS = 600.0  # A seizure without an end may be taken to last this long at most.
_NO_KIND = "(no kind)"
_DOUBTED = "its words leave open whether it is a seizure."
_REMARK = "it mentions a seizure among other words, and may be only a remark."


class Mark(NamedTuple):
    """One annotation or timed row."""

    onset: float
    duration: float
    text: str
    meaning: Meaning
    seizure_type: str | None = None
    is_free_text: bool = False  # whether the text may be a remark that only mentions a seizure
    origin: str = ""
    doubt: str = ""  # what there is to decide, if the mark's meaning is in doubt for a reason beyond its text

    def row(self, use: str = YES, note: str = "", duration: float | None = None) -> SeizureRow:
        return SeizureRow(
            onset=self.onset,
            duration=self.duration or None if duration is None else duration,
            type=self.seizure_type,
            use=use,
            note=note,
            text=self.text,
            origin=self.origin,
        )


class Labels(NamedTuple):
    """A recording's rows of the manifest, with what the user should know about how they were read."""

    rows: tuple[SeizureRow, ...] = ()
    origin: str = ""  # where they were read from
    passed_over: Mapping[str, int] = {}  # how often each text was not taken for a seizure
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, events: Iterable[Event], origin: str, notes: Sequence[str] = ()) -> "Labels":
        """Makes labels from seizures that are certain."""
        rows = (SeizureRow(onset=each.onset, duration=each.duration, type=each.label, origin=origin) for each in events)
        return cls(tuple(rows), origin, notes=tuple(notes))

    @property
    def events(self) -> tuple[Event, ...]:
        """The seizures. Asking for them is an error while any row is undecided."""
        if undecided := [row for row in self.rows if row.use == UNDECIDED]:
            raise UserError(
                f"{questions(undecided)}\nMend the labels, or decide in the tables that "
                "`eegjax inspect FOLDER --manifest=DIR` writes, and prepare a store from those."
            )
        return tuple(row.event for row in self.rows if row.use == YES)


def annotated(annotations: Iterable[tuple[float, float, str]], vocabulary: Vocabulary) -> list[Mark]:
    """Interprets annotations `(onset, duration, text)`."""
    marks = []
    known: dict[str, Mark] = {}
    for onset, duration, text in annotations:
        if text not in known:
            meaning = vocabulary.meaning(text)
            known[text] = Mark(0, 0, text, meaning, vocabulary.seizure_type(text), vocabulary.is_free_text(text))
        marks.append(known[text]._replace(onset=onset, duration=duration))
    return marks


def seizures_of(name: str, marks: Iterable[Mark], duration: float, origin: str, *, are_whole: bool = False) -> Labels:
    """Finds the seizures in a recording of `duration` seconds. Each is a mark with a length, or a start and an end.

    With `are_whole`, each mark of a seizure is a whole one, however short.
    """

    def order(mark: Mark) -> tuple[float, bool]:
        # At the same moment, an end comes before the next start.
        return mark.onset, mark.meaning not in (Meaning.END, Meaning.BARE_END)

    marks = sorted((mark._replace(origin=mark.origin or origin) for mark in marks), key=order)
    pairing = _Pairing()
    for mark in marks:
        if mark.meaning == Meaning.SEIZURE and (are_whole or mark.duration > _MAX_MARKER_SECONDS):
            pairing.add_whole(mark)
        else:
            pairing.add(mark)
    pairing.finish(duration)

    others = [mark for mark in pairing.others if normalize(mark.text) not in ("bckg", "background", "0")]
    might_be_seizures = [mark.row(NO) for mark in others if not names_other_event(mark.text)]
    rows = sorted([*_without_idle_doubts(pairing.rows), *might_be_seizures], key=lambda row: row.onset or 0)
    notes = tuple(f"{name}: {row.title}: {row.note}" for row in rows if row.use == YES and row.note)
    for note in notes:
        warn(note)
    return Labels(tuple(rows), origin, dict(collections.Counter(mark.text or _NO_KIND for mark in others)), notes)


def _without_idle_doubts(rows: Sequence[SeizureRow]) -> list[SeizureRow]:
    """Settles the doubts about words that lie within a certain seizure, where they can change no label."""
    certain = merged(row.event for row in rows if row.use == YES)
    onsets = [event.onset - _MAX_MARKER_SECONDS for event in certain]

    def is_idle(row: SeizureRow) -> bool:
        index = bisect.bisect_right(onsets, row.onset or 0) - 1
        end = (row.onset or 0) + (row.duration or 0)
        return row.use == UNDECIDED and row.note in (_DOUBTED, _REMARK) and index >= 0 and end <= certain[index].offset

    return [dataclasses.replace(row, use=NO, note="it lies within a seizure.") if is_idle(row) else row for row in rows]


class _Pairing:
    """Takes marks in time order, and pairs each start with its end."""

    def __init__(self) -> None:
        self.rows: list[SeizureRow] = []
        self.others: list[Mark] = []  # the marks that shape no seizure
        self._start: Mark | None = None  # the start that has no end yet
        self._since_start: list[Mark] = []
        self._start_is_covered = False
        self._rows_before_start = 0
        self._bare_start: Mark | None = None
        self._last_end: Mark | None = None
        self._last_paired: int | None = None  # the index of the row that `_last_end` ended
        self._covered_until = -float("inf")

    def add_whole(self, mark: Mark) -> None:
        if mark.is_free_text:
            self._add_row(mark.row(UNDECIDED if is_sentence(mark.text) else YES, _REMARK))
        else:
            self._add_row(mark.row())

    def add(self, mark: Mark) -> None:
        if mark.meaning in (Meaning.SEIZURE, Meaning.START):
            self._open(mark)
        elif mark.meaning == Meaning.END or (mark.meaning == Meaning.BARE_END and self._is_closed_by(mark)):
            self._close(mark)
        elif mark.meaning == Meaning.DOUBTFUL:
            self.rows.append(mark.row(UNDECIDED, mark.doubt or _DOUBTED))
        else:
            self._bare_start = mark if mark.meaning == Meaning.BARE_START else self._bare_start
            self.others.append(mark)
            self._since_start.append(mark)

    def finish(self, duration: float) -> None:
        """Deals with a start that is still open at the end of the recording."""
        start = self._start
        self._since_start = [mark for mark in self._since_start if mark.onset < duration - _MAX_MARKER_SECONDS]
        if start is None or self._close_without_end(start):
            return
        rest = duration - start.onset
        if not 0 < rest <= _MAX_OPEN_END_SECONDS:
            row = start.row(UNDECIDED, "it has no duration or end. Give it one.")
        else:
            row = start.row(YES, "it has no duration or end, and is taken to last to the end.", rest)
        self.rows.append(dataclasses.replace(row, missing_mark="end"))

    def _add_row(self, row: SeizureRow) -> None:
        self.rows.append(row)
        if row.use == YES:
            self._covered_until = max(self._covered_until, row.event.offset)

    def _covers(self, start: Mark) -> bool:
        """Returns whether a start lies within a seizure that has a length of its own."""
        rows = self.rows[self._rows_before_start :]
        begins_soon = any(row.use == YES and row.event.onset <= start.onset + _MAX_MARKER_SECONDS for row in rows)
        return self._start_is_covered or begins_soon

    def _open(self, mark: Mark) -> None:
        if earlier := self._start:
            wait = mark.onset - earlier.onset
            has_other_words = tokens(mark.text) != tokens(earlier.text)
            is_remark = has_other_words and earlier.meaning == Meaning.START and mark.meaning == Meaning.SEIZURE
            limit = (
                _MAX_OPEN_END_SECONDS if is_remark else SAME_SEIZURE_SECONDS if has_other_words else _MAX_MARKER_SECONDS
            )
            may_have_ended = any(
                has_end_word(note.text) and not names_other_event(note.text) for note in self._since_start
            )
            if not _has_length(earlier) and wait <= limit and not may_have_ended:
                if not earlier.is_free_text or mark.is_free_text:
                    return  # The mark belongs to the seizure that is already open.
                self.others.append(earlier)
            elif not self._close_without_end(earlier):
                doubt = f"it has no end before '{mark.text}' at {mark.onset:g} s. That could be one seizure or two."
                self.rows.append(earlier.row(UNDECIDED, doubt))
        self._start = mark
        self._since_start = []
        self._start_is_covered = mark.onset <= self._covered_until
        self._rows_before_start = len(self.rows)

    def _is_closed_by(self, bare_end: Mark) -> bool:
        """Returns whether an end marker belongs to a start. A bare "end" long after the start's own end does not."""
        start = self._start
        return start is not None and (not _has_length(start) or bare_end.onset - start.onset <= _MAX_OPEN_END_SECONDS)

    def _close(self, end: Mark) -> None:
        start, last_end, last_paired = self._start, self._last_end, self._last_paired
        is_covered = end.onset <= self._covered_until + _MAX_MARKER_SECONDS
        if start is None and not is_covered and self._bare_start:
            start = self._bare_start
            self.others.remove(start)
        self._start = self._bare_start = self._last_paired = None
        self._last_end = end

        if start is not None and end.onset > start.onset:
            unsure = [f"'{mark.text}' at {mark.onset:g} s" for mark in (start, end) if _is_uncertain(mark)]
            note = f"it rests on {' and '.join(unsure)}, which may be only a remark." if unsure else ""
            self._add_row(start.row(YES, note, end.onset - start.onset))
            self._last_paired = len(self.rows) - 1
        elif is_covered:
            return
        elif last_end and last_paired is not None and _is_uncertain(last_end) and not _is_uncertain(end):
            # An end that names the seizure replaces an earlier "stop", which must have been about something else.
            row = self.rows.pop(last_paired)
            self._add_row(dataclasses.replace(row, duration=end.onset - row.event.onset, note=""))
            self.others.append(last_end)
        elif (
            last_end
            and tokens(last_end.text) != tokens(end.text)
            and end.onset - last_end.onset <= SAME_SEIZURE_SECONDS
        ):
            self.others.append(end)
        else:
            row = end.row(UNDECIDED, f"the mark at {end.onset:g} s ends a seizure that no mark starts. Give its onset.")
            if not self.rows and 0 < end.onset <= _MAX_OPEN_END_SECONDS:
                row = dataclasses.replace(row, onset=0.0, duration=end.onset, missing_mark="start")
            self.rows.append(row)

    def _close_without_end(self, start: Mark) -> bool:
        """Adds the row of a start that no end follows, and returns False if nothing tells how long it lasts."""
        has_length = _has_length(start)
        if not has_length and self._covers(start):
            return True
        # Only a note that names something else is known not to be the end.
        notes = [note for note in self._since_start if 0 < note.onset - start.onset <= _MAX_OPEN_END_SECONDS]
        ends = [note for note in notes if has_end_word(note.text)]
        unknown = [note for note in notes if not names_other_event(note.text)]
        if suspects := [note for note in ends if note in unknown] or ([] if has_length else ends or unknown):
            end = suspects[0]
            doubt = f"it has no end, unless '{end.text}' at {end.onset:g} s is that."
            self.rows.append(start.row(UNDECIDED, doubt, end.onset - start.onset))
        elif has_length:
            self.add_whole(start)
        elif start.is_free_text:
            self.rows.append(start.row(UNDECIDED, _REMARK))
        return bool(suspects) or start.is_free_text or has_length


def _has_length(mark: Mark) -> bool:
    return mark.duration > (0 if mark.meaning == Meaning.SEIZURE else _MAX_MARKER_SECONDS)


def _is_uncertain(mark: Mark) -> bool:
    return mark.is_free_text or mark.meaning == Meaning.BARE_END
