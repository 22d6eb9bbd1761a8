"""From a recording's marks, whatever they were read from, to its seizures."""

import collections
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from eegjax.data.events import Event
from eegjax.data.labels.vocabulary import Meaning, Vocabulary, tokens
from eegjax.errors import UserError, warn

_LONGEST_MARKER = 2.0  # seconds; viewers give a mere marker some length
_SAME_SEIZURE = 60.0  # seconds between its electrical and its clinical onset, or end
_LONGEST_OPEN_END = 600.0  # seconds that a seizure without an end may be taken to last
NO_KIND = "(no kind)"


class Mark(NamedTuple):
    onset: float
    duration: float
    text: str
    meaning: Meaning


class Labels(NamedTuple):
    events: tuple[Event, ...] = ()
    origin: str = ""  # where they are from
    passed_over: Mapping[str, int] = {}  # texts that were not taken for seizures, and how often each stands
    notes: tuple[str, ...] = ()


def annotated(annotations: Iterable[tuple[float, float, str]], vocabulary: Vocabulary) -> list[Mark]:
    return [Mark(onset, duration, text, vocabulary.meaning(text)) for onset, duration, text in annotations]


def seizures_of(name: str, marks: Iterable[Mark], duration: float, origin: str) -> Labels:
    """Seizures that have a length, or come as a start and an end. `duration` is the recording's."""
    pairing = _Pairing(name)
    # At one moment, an end comes before the next start.
    for mark in sorted(marks, key=lambda mark: (mark.onset, mark.meaning not in (Meaning.END, Meaning.BARE_END))):
        pairing.add(mark)
    notes = pairing.finish(duration)
    for note in notes:
        warn(note)
    return Labels(tuple(pairing.events), origin, dict(+pairing.passed_over), notes)


class _Pairing:
    def __init__(self, name: str):
        self.events: list[Event] = []
        self.passed_over: collections.Counter[str] = collections.Counter()
        self._name = name
        self._open: Mark | None = None
        self._bare_start: Mark | None = None
        self._last_end: Mark | None = None

    def add(self, mark: Mark) -> None:
        if mark.meaning == Meaning.SEIZURE and mark.duration > _LONGEST_MARKER:
            self._whole(mark)
        elif mark.meaning in (Meaning.SEIZURE, Meaning.START):
            self._start(mark)
        elif mark.meaning == Meaning.END or (mark.meaning == Meaning.BARE_END and self._bare_end_closes(mark)):
            self._end(mark)
        else:
            self._bare_start = mark if mark.meaning == Meaning.BARE_START else self._bare_start
            if mark.text.lower() not in ("bckg", "background", "0"):
                self.passed_over[mark.text or NO_KIND] += 1

    def finish(self, duration: float) -> tuple[str, ...]:
        start = self._open
        if start is None or self._settled(start):
            return ()
        problem = f"{self._name}: '{start.text}' at {start.onset:g} s has no duration or end."
        if duration - start.onset > _LONGEST_OPEN_END:
            raise UserError(f"{problem} Mark its end, or give the seizures in a table.")
        self.events.append(Event(start.onset, duration - start.onset))
        return (f"{problem} It is taken to last to the end.",)

    def _whole(self, mark: Mark) -> None:
        self.events.append(Event(mark.onset, mark.duration))

    def _start(self, mark: Mark) -> None:
        start = self._open
        if start is None:
            self._open = mark
            return
        apart, other_words = mark.onset - start.onset, tokens(mark.text) != tokens(start.text)
        remark = other_words and start.meaning == Meaning.START and mark.meaning == Meaning.SEIZURE
        if _has_length(start) or not (remark or apart <= (_SAME_SEIZURE if other_words else _LONGEST_MARKER)):
            if not self._settled(start):
                raise UserError(
                    f"{self._name}: '{start.text}' at {start.onset:g} s has no end before '{mark.text}' at "
                    f"{mark.onset:g} s. That could be one seizure or two. Mark the end, or give the seizures in a "
                    "table."
                )
            self._open = mark

    def _bare_end_closes(self, mark: Mark) -> bool:
        """A bare "end" long after a start that has a length of its own is the end of something else."""
        start = self._open
        return start is not None and (not _has_length(start) or mark.onset - start.onset <= _LONGEST_OPEN_END)

    def _end(self, mark: Mark) -> None:
        start, last = self._open, self._last_end
        covered = any(event.onset <= mark.onset <= event.offset + _LONGEST_MARKER for event in self.events)
        if start is None and not covered and self._bare_start:
            start = self._bare_start
            self.passed_over[start.text] -= 1
        if start is not None:
            self.events.append(Event(start.onset, mark.onset - start.onset))
        elif last and tokens(last.text) != tokens(mark.text) and mark.onset - last.onset <= _SAME_SEIZURE:
            self.passed_over[mark.text] += 1
        elif not covered:
            raise UserError(f"{self._name}: '{mark.text}' at {mark.onset:g} s ends a seizure that no mark starts.")
        self._open, self._bare_start, self._last_end = None, None, mark

    def _settled(self, start: Mark) -> bool:
        """Whether a start that no end follows is a seizure by its own length, or only the edge of another."""
        if _has_length(start):
            self._whole(start)
            return True
        return any(event.onset - _LONGEST_MARKER <= start.onset <= event.offset for event in self.events)


def _has_length(mark: Mark) -> bool:
    return mark.duration > (0 if mark.meaning == Meaning.SEIZURE else _LONGEST_MARKER)
