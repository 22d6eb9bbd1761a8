"""From a recording's marks, whether they are annotations or rows of a table, to its seizures."""

import collections
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from eegjax.data.events import Event
from eegjax.data.labels.vocabulary import Meaning, Vocabulary, normalize, tokens
from eegjax.errors import UserError, short_list, warn

_MAX_MARKER_SECONDS = 2.0  # Viewers give even a marker of one moment some length.
_SAME_SEIZURE_SECONDS = 60.0  # A seizure's electrical and clinical onsets, or ends, may lie this far apart.
_MAX_OPEN_END_SECONDS = 600.0  # A seizure without an end may be taken to last this long at most.
NO_KIND = "(no kind)"


class Mark(NamedTuple):
    """One annotation or timed row."""

    onset: float
    duration: float
    text: str
    meaning: Meaning
    seizure_type: str | None = None
    is_free_text: bool = False  # whether the text may be a remark that only mentions a seizure


class Labels(NamedTuple):
    """A recording's seizures, with what the user should know about how they were read."""

    events: tuple[Event, ...] = ()
    origin: str = ""  # where they were read from
    passed_over: Mapping[str, int] = {}  # how often each text was not taken for a seizure
    notes: tuple[str, ...] = ()


def annotated(annotations: Iterable[tuple[float, float, str]], vocabulary: Vocabulary) -> list[Mark]:
    """Interprets annotations `(onset, duration, text)`."""
    return [
        Mark(
            onset,
            duration,
            text,
            vocabulary.meaning(text),
            vocabulary.seizure_type(text),
            vocabulary.is_free_text(text),
        )
        for onset, duration, text in annotations
    ]


def seizures_of(name: str, marks: Iterable[Mark], duration: float, origin: str) -> Labels:
    """Finds the seizures in a recording of `duration` seconds. Each is a mark with a length, or a start and an end."""

    def order(mark: Mark) -> tuple[float, bool]:
        # At the same moment, an end comes before the next start.
        return mark.onset, mark.meaning not in (Meaning.END, Meaning.BARE_END)

    pairing = _Pairing(name)
    for mark in sorted(marks, key=order):
        pairing.add(mark)
    notes = pairing.finish(duration)
    for note in notes:
        warn(note)
    return Labels(tuple(pairing.events), origin, dict(+pairing.passed_over), notes)


def free_text_notes(name: str, marks: Iterable[Mark]) -> tuple[str, ...]:
    """Names the marks that shaped a seizure although their words do not make that certain."""
    texts = [f"'{mark.text}' at {mark.onset:g} s" for mark in marks if _is_uncertain(mark)]
    if not texts:
        return ()
    return (f"{name}: these are taken to mark a seizure or its end, but may be only remarks: {short_list(texts)}.",)


class _Pairing:
    """Takes marks in time order, and pairs each start with its end."""

    def __init__(self, name: str):
        self.events: list[Event] = []
        self.passed_over: collections.Counter[str] = collections.Counter()
        self._name = name
        self._used: list[Mark] = []  # the marks that gave an event its onset or its end
        self._open_start: Mark | None = None
        self._bare_start: Mark | None = None
        self._last_end: Mark | None = None
        self._last_paired = 0  # the index of the event that `_last_end` ended

    def add(self, mark: Mark) -> None:
        if mark.meaning == Meaning.SEIZURE and mark.duration > _MAX_MARKER_SECONDS:
            self._add_event(mark, mark.duration)
        elif mark.meaning in (Meaning.SEIZURE, Meaning.START):
            self._start(mark)
        elif mark.meaning == Meaning.END or (mark.meaning == Meaning.BARE_END and self._is_closed_by(mark)):
            self._end(mark)
        else:
            if mark.meaning == Meaning.BARE_START:
                self._bare_start = mark
            if normalize(mark.text) not in ("bckg", "background", "0"):
                self.passed_over[mark.text or NO_KIND] += 1

    def finish(self, duration: float) -> tuple[str, ...]:
        """Deals with a start that is still open at the end of the recording, and returns all notes."""
        start = self._open_start
        notes = []
        if start is not None and not self._resolve_without_end(start):
            problem = f"{self._name}: '{start.text}' at {start.onset:g} s has no duration or end."
            if duration - start.onset > _MAX_OPEN_END_SECONDS:
                raise UserError(f"{problem} Mark its end, or give the seizures in a table.")
            self._add_event(start, duration - start.onset)
            notes.append(f"{problem} It is taken to last to the end.")
        return (*notes, *free_text_notes(self._name, self._used))

    def _add_event(self, start: Mark, duration: float) -> None:
        self.events.append(Event(start.onset, duration, start.seizure_type))
        self._used.append(start)

    def _start(self, mark: Mark) -> None:
        earlier = self._open_start
        if earlier is None:
            self._open_start = mark
            return
        if earlier.is_free_text and not _has_length(earlier) and not mark.is_free_text:
            self.passed_over[earlier.text] += 1
            self._open_start = mark
            return
        has_other_words = tokens(mark.text) != tokens(earlier.text)
        is_remark = has_other_words and earlier.meaning == Meaning.START and mark.meaning == Meaning.SEIZURE
        is_near = mark.onset - earlier.onset <= (_SAME_SEIZURE_SECONDS if has_other_words else _MAX_MARKER_SECONDS)
        if not _has_length(earlier) and (is_remark or is_near):
            return  # The mark belongs to the seizure that is already open.
        if not self._resolve_without_end(earlier):
            raise UserError(
                f"{self._name}: '{earlier.text}' at {earlier.onset:g} s has no end before '{mark.text}' at "
                f"{mark.onset:g} s. That could be one seizure or two. Mark the end, or give the seizures in a table."
            )
        self._open_start = mark

    def _is_closed_by(self, bare_end: Mark) -> bool:
        """Returns whether an end marker belongs to a start. A bare "end" long after the start's own end does not."""
        start = self._open_start
        return start is not None and (not _has_length(start) or bare_end.onset - start.onset <= _MAX_OPEN_END_SECONDS)

    def _end(self, mark: Mark) -> None:
        start = self._open_start
        last_end = self._last_end
        is_covered = any(event.onset <= mark.onset <= event.offset + _MAX_MARKER_SECONDS for event in self.events)
        if start is None and not is_covered and self._bare_start:
            start = self._bare_start
            self.passed_over[start.text] -= 1

        if start is not None:
            self._add_event(start, mark.onset - start.onset)
            self._used.append(mark)
            self._last_paired = len(self.events) - 1
        elif (
            last_end in self._used
            and last_end
            and _is_uncertain(last_end)
            and not _is_uncertain(mark)
            and not is_covered
        ):
            # An end that names the seizure replaces an earlier "stop", which must have been about something else.
            event = self.events[self._last_paired]
            self.events[self._last_paired] = Event(event.onset, mark.onset - event.onset, event.label)
            self._used.remove(last_end)
            self.passed_over[last_end.text] += 1
        elif (
            last_end
            and tokens(last_end.text) != tokens(mark.text)
            and mark.onset - last_end.onset <= _SAME_SEIZURE_SECONDS
        ):
            self.passed_over[mark.text] += 1
        elif not is_covered:
            raise UserError(f"{self._name}: '{mark.text}' at {mark.onset:g} s ends a seizure that no mark starts.")
        self._open_start = None
        self._bare_start = None
        self._last_end = mark

    def _resolve_without_end(self, start: Mark) -> bool:
        """Returns whether a start needs no end, because it has a length of its own or lies within another seizure."""
        if _has_length(start):
            self._add_event(start, start.duration)
            return True
        return any(event.onset - _MAX_MARKER_SECONDS <= start.onset <= event.offset for event in self.events)


def _has_length(mark: Mark) -> bool:
    return mark.duration > (0 if mark.meaning == Meaning.SEIZURE else _MAX_MARKER_SECONDS)


def _is_uncertain(mark: Mark) -> bool:
    return mark.is_free_text or mark.meaning == Meaning.BARE_END
