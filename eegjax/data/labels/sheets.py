"""The headings and rows of a label table, from text or from a workbook."""

import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from eegjax.data.labels.headings import Column, columns_of
from eegjax.data.text import SEPARATORS, read_text, split_rows
from eegjax.errors import UserError

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_MAX_BYTES = 2**26
_MOST_TITLE_ROWS = 50
Rows = list[tuple[int, list[str]]]


class Sheet(NamedTuple):
    path: Path
    columns: list[Column]
    rows: Rows  # each with its line, and a cell for every column

    def having(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def cells(self, column: Column) -> list[str]:
        return [cells[column.place] for _, cells in self.rows]


def read_sheet(path: Path, *, with_files: bool) -> Sheet:
    if path.suffix.lower() in WORKBOOKS:
        found = {name: sheet for name, rows in _workbook(path) if (sheet := _below_headings(path, rows, with_files))}
        if len(found) > 1:
            first, second, *_ = found
            raise UserError(f"{path} has labels on sheet '{first}' and on '{second}'. Keep one, or join them.")
        sheet = next(iter(found.values()), None)
    else:
        text = read_text(path, _MAX_BYTES)
        readings = (split_rows(text, separator, str(path), comments=True) for separator in (*SEPARATORS, " "))
        sheet = next(filter(None, (_below_headings(path, rows, with_files) for rows in readings)), None)
    if sheet is None:
        wanted = "file, onset" if with_files else "onset"
        raise UserError(f"{path} has no row of headings with {wanted}, and offset or duration.")
    return sheet


def _below_headings(path: Path, rows: Rows, with_files: bool) -> Sheet | None:
    for place, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        # NumPy and MNE write their headings as a comment.
        columns = columns_of([cells[0].lstrip("# "), *cells[1:]])
        roles = {column.role for column in columns}
        timed = roles & {"onset", "time"} and roles & {"offset", "duration", "kind"}
        if timed and ("file" in roles or not with_files):
            body = [(line, row) for line, row in rows[place + 1 :] if row != cells and not _is_comment(row)]
            for line, row in body:
                if any(row[len(cells) :]):
                    raise UserError(f"{path}, line {line} has more cells than headings. Is a comma unquoted?")
            return Sheet(path, columns, [(line, row + [""] * (len(cells) - len(row))) for line, row in body])
    return None


def _is_comment(row: list[str]) -> bool:
    return row[0] == "#" or row[0].startswith("# ")


def _workbook(path: Path) -> Iterator[tuple[str, Rows]]:
    from python_calamine import CalamineError, CalamineWorkbook

    if not path.is_file():
        raise UserError(f"There is no file {path}.")
    if path.stat().st_size > _MAX_BYTES:
        raise UserError(f"{path} is larger than {_MAX_BYTES >> 20} MiB, the limit for a table.")
    try:
        with CalamineWorkbook.from_path(path) as book:
            for name in book.sheet_names:
                rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                texts = [(line, [_cell_text(cell) for cell in row]) for line, row in enumerate(rows, 1)]
                yield name, [(line, cells) for line, cells in texts if any(cells)]
    except CalamineError as error:
        raise UserError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from error


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02d}:{seconds:06.3f}"
    return str(cell).strip()
