"""The index of a folder of review pages. It lists every recording that `detect` was given, by any command."""

import json
import urllib.parse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.files import to_json_types, write_text
from eegjax.reporting.review import Links
from eegjax.reporting.templates import render

_LISTING = ".index.json"
_TITLE = "Recordings to review"


class IndexRow(NamedTuple):
    """What the index says of a recording. A released listing holds only the first six fields, in this order."""

    name: str
    page: str  # relative to the folder of the index; empty if the recording has no results
    hours: float = 0.0
    events: int = 0
    highest: float = 0.0
    marked: int = 0
    model: str = ""
    model_note: str = ""
    threshold: float | None = None
    warnings: Sequence[str] = ()
    stamp: str = ""  # that of the page's `Review`
    recording: str = ""  # the absolute path
    problem: str = ""  # why the latest command has no results for it


class Index:
    """Collects the rows of one command, and writes them together with those of earlier commands."""

    def __init__(self, folder: Path, notes: Sequence[str]):
        self._folder = folder
        self._notes = notes
        self._rows: dict[str, IndexRow] = {}
        self.path = folder / "index.html"
        if self.path.exists() and f"<title>{_TITLE}</title>".encode() not in self.path.read_bytes():
            self.path = folder / "review_index.html"  # The other one belongs to the user.

    def links(self, page: Path) -> Links:
        relative = page.relative_to(self._folder)
        return Links(to_index="../" * (len(relative.parts) - 1) + self.path.name, from_index=_url(relative.as_posix()))

    def add(self, row: IndexRow) -> None:
        self._rows[row.name] = row

    def add_problem(self, name: str, recording: Path, problem: str, warnings: Sequence[str] = ()) -> None:
        self.add(IndexRow(name, page="", recording=str(recording.absolute()), problem=problem, warnings=warnings))

    def write(self) -> None:
        rows = {row.name: row for row in self._earlier_rows()}
        for name, row in self._rows.items():
            has_earlier_page = row.problem and name in rows and rows[name].page
            rows[name] = rows[name]._replace(problem=row.problem) if has_earlier_page else row
        ordered = sorted(rows.values(), key=_urgency)
        write_text(self._folder / _LISTING, json.dumps(to_json_types(ordered)))
        page = render(
            "index.html.jinja",
            title=_TITLE,
            rows=[(row, row.page and _url(row.page)) for row in ordered],
            num_problems=sum(bool(row.problem) for row in ordered),
            notes=[*dict.fromkeys(row.model_note for row in ordered if row.model_note), *self._notes],
        )
        write_text(self.path, page)

    def _earlier_rows(self) -> list[IndexRow]:
        """Returns the listed rows whose page still exists, and the failed ones whose recording does."""
        try:
            rows = [IndexRow(*row) for row in json.loads((self._folder / _LISTING).read_text(encoding="utf-8"))]
        except (FileNotFoundError, ValueError, TypeError):
            return []
        return [row for row in rows if (self._folder / row.page if row.page else Path(row.recording)).exists()]


def _urgency(row: IndexRow) -> tuple[bool, float, str]:
    """Sorts the problems first, and then the recordings by their highest probability as it is shown."""
    return not row.problem, -round(row.highest, 3) if row.events else 0, row.name


def _url(page: str) -> str:
    return urllib.parse.quote(f"./{page}", errors="surrogateescape")
