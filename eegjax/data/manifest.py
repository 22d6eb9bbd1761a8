"""The manifest of a folder: which recordings, channels and seizures are read from it.

Rules about wording only propose its rows. The user may correct them, and a data set is built from the rows alone.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from eegjax.data.events import Event
from eegjax.errors import count_of

YES, NO, UNDECIDED = "yes", "no", "?"
_QUESTIONS_SHOWN = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """What the rows of all three tables have."""

    use: str = YES
    note: str = ""  # why the row is not used, or what there is to decide
    origin: str = ""  # the file and line that the row was read from
    info: Mapping[str, object] = dataclasses.field(default_factory=dict)  # further columns that only inform


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecordingRow(Row):
    file: str  # the path below the folder
    subject: str | None = None
    start: str | None = None  # This may have a UTC offset, and is None if it is unknown.
    scale: float = 1.0
    bad_channels: tuple[str, ...] = ()
    labels_from: str = ""
    passed_over: Mapping[str, int] = dataclasses.field(default_factory=dict)

    @property
    def title(self) -> str:
        return self.file


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChannelRow(Row):
    channel: str  # the label in the files
    name: str
    type: str = ""  # This is empty if the files differ in it. Each then keeps its own.

    @property
    def title(self) -> str:
        return f"channel {self.channel}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeizureRow(Row):
    """A seizure, or a text that might be one. Its times are in seconds from the start of its file."""

    file: str = ""
    onset: float | None = None
    duration: float | None = None
    type: str | None = None
    text: str = ""
    rater: str = ""
    missing_mark: str = ""  # This is "start" or "end" if the seizure was taken to reach that edge of its file.

    @property
    def event(self) -> Event:
        assert self.onset is not None
        assert self.duration is not None
        return Event(self.onset, self.duration, self.type)

    @property
    def title(self) -> str:
        what = f"'{self.text}'" if self.text else "the row"
        when = "" if self.onset is None else f" at {self.onset:g} s"
        return f"{self.file}, {what}{when}".removeprefix(", ")

    def doubted(self, why: str) -> "SeizureRow":
        return dataclasses.replace(self, use=UNDECIDED, note=why)


AnyRow = RecordingRow | ChannelRow | SeizureRow


@dataclasses.dataclass(frozen=True)
class Manifest:
    recordings: Sequence[RecordingRow]
    channels: Sequence[ChannelRow]
    seizures: Sequence[SeizureRow]
    notes: Sequence[str] = ()  # These say how the rows were arrived at.
    folder: Path | None = None  # where its tables were read from, unless it was proposed
    label_checksums: Mapping[str, str] | None = None  # of the folder's own label files, when the tables were written

    def undecided(self) -> list[AnyRow]:
        """Returns the rows that the user must decide. The seizures of a recording count only once it is used."""
        left_out = {row.file for row in self.recordings if row.use != YES}
        seizures = [row for row in self.seizures if row.file not in left_out]
        rows: list[AnyRow] = [*self.recordings, *self.channels, *seizures]
        return [row for row in rows if row.use == UNDECIDED]


def questions(rows: Iterable[AnyRow]) -> str:
    """Lists undecided rows, each with what there is to decide."""
    lines = [
        f"  {row.title}{f', in {row.origin}' if row.origin else ''}: {row.note or 'its use is neither yes nor no.'}"
        for row in rows
    ]
    more = [f"  There are {len(lines) - _QUESTIONS_SHOWN} more."] if len(lines) > _QUESTIONS_SHOWN else []
    return "\n".join(
        [f"There is something to decide in {count_of(len(lines), 'row')}:", *lines[:_QUESTIONS_SHOWN], *more]
    )
