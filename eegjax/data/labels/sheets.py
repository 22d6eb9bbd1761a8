"""Finding the headings and the rows of a label table, in a text file or a workbook."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from eegjax.data.labels.headings import Column, columns_of
from eegjax.data.labels.workbooks import WORKBOOKS, WorkbookSheet, check_cells, read_workbook
from eegjax.data.text import SEPARATORS, read_lines, split_rows
from eegjax.errors import UserError, short_list

_MAX_TITLE_ROWS = 50
# These are the errors that spreadsheet programs show, and formulas. Saving as CSV keeps their text.
_BROKEN_CELL = re.compile(r"#(REF!|N/A|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|#+)|Err:\d+|=.*", re.DOTALL)
_UNREAD_ROLES = ("aside", "remark", "unknown", "recording end", "rater")

# Each row has its line, as messages name it, and its cells.
Rows = list[tuple[int | str, list[str]]]


class Sheet(NamedTuple):
    """A table whose rows each have a cell for every column."""

    path: Path
    columns: list[Column]
    rows: Rows
    notes: tuple[str, ...] = ()

    def having(self, *roles: str) -> list[Column]:
        """Returns the columns with any of the given roles."""
        return [column for column in self.columns if column.role in roles]

    def cells(self, column: Column) -> list[str]:
        return [cells[column.position] for _, cells in self.rows]


def read_sheet(path: Path, *, with_files: bool) -> Sheet:
    """Reads a label table. With `with_files`, it must have a column that names each row's recording."""
    sheet = _from_workbook(path, with_files) if path.suffix.lower() in WORKBOOKS else _from_text(path, with_files)
    if sheet is None:
        wanted = "file, onset" if with_files else "onset"
        raise UserError(f"{path} has no row of headings with {wanted}, and offset or duration.")
    _refuse_broken_cells(sheet)
    return sheet


def _from_text(path: Path, with_files: bool) -> Sheet | None:
    for separator in (*SEPARATORS, " "):
        rows = split_rows(read_lines(path), separator, str(path), comments=True)
        if sheet := _below_headings(path, rows, with_files):
            return sheet
    return None


def _from_workbook(path: Path, with_files: bool) -> Sheet | None:
    found: list[tuple[WorkbookSheet, Sheet]] = []
    notes = []
    for page in read_workbook(path):
        if sheet := _below_headings(path, page.rows, with_files):
            found.append((page, sheet))
            if page.hidden_lines:
                notes.append(
                    f"{path.name}: the hidden rows of sheet '{page.name}' are read too: "
                    f"line {short_list(page.hidden_lines)}."
                )
        elif page.rows:
            notes.append(f"{path.name}: sheet '{page.name}' has no headings of a label table, and is not read.")
    if not found:
        return None
    sheet = found[0][1] if len(found) == 1 else _join_sheets(found)
    return sheet._replace(notes=tuple(notes))


def _join_sheets(found: list[tuple[WorkbookSheet, Sheet]]) -> Sheet:
    """Joins sheets that have the same headings and are about different files, as when each patient has one."""
    first_page, first = found[0]
    rows: Rows = []
    files_so_far: set[str] = set()
    for page, sheet in found:
        files = {cell for column in sheet.having("file") for cell in sheet.cells(column)}
        # Otherwise one sheet may be an older version of the other.
        if page.is_hidden or sheet.columns != first.columns or not files or files & files_so_far:
            other = found[1][0] if page is first_page else page
            raise UserError(
                f"{first.path} has labels on sheet '{first_page.name}' and on '{other.name}'. Keep one, or join them."
            )
        files_so_far |= files
        rows += [(f"{line} of sheet '{page.name}'", cells) for line, cells in sheet.rows]
    return first._replace(rows=rows)


def _below_headings(path: Path, rows: Iterable[tuple[int, list[str]]], with_files: bool) -> Sheet | None:
    """Returns the table under the first row that has the needed headings, or None if no row has them."""
    rows = iter(rows)
    for _, headings in itertools.islice(rows, _MAX_TITLE_ROWS):
        # NumPy and MNE write their headings as a comment.
        columns = columns_of([headings[0].lstrip("# "), *headings[1:]])
        roles = {column.role for column in columns}
        has_times = roles & {"onset", "time"} and roles & {"offset", "duration", "kind", "description"}
        if not has_times or (with_files and "file" not in roles):
            continue
        body: Rows = []
        for line, cells in rows:
            if cells == headings or _is_comment(cells):
                continue
            if any(cells[len(headings) :]):
                raise UserError(f"{path}, line {line} has more cells than headings. Is a comma unquoted?")
            body.append((line, cells + [""] * (len(headings) - len(cells))))
            check_cells(path, len(body), len(headings))
        return Sheet(path, columns, body)
    return None


def _is_comment(cells: list[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith("# ")


def _refuse_broken_cells(sheet: Sheet) -> None:
    for line, cells in sheet.rows:
        for column in sheet.columns:
            text = cells[column.position]
            is_formula = text.startswith("=")
            # A text file has no formulas, and a name in it may begin with "=".
            is_plain_text = is_formula and sheet.path.suffix.lower() not in WORKBOOKS
            if column.role in _UNREAD_ROLES or is_plain_text or not _BROKEN_CELL.fullmatch(text):
                continue
            cell = f"{_column_letters(column.position)}{str(line).partition(' ')[0]}"
            problem = (
                f"holds the formula {text} without a stored value. Open and save the workbook in a spreadsheet program"
                if is_formula
                else f"shows {text}. Mend it"
            )
            raise UserError(f"{sheet.path}, line {line}: cell {cell}, under '{column.heading}', {problem}.")


def _column_letters(position: int) -> str:
    """Returns the name of a column in a spreadsheet: A for 0, and AA for 26."""
    higher, letter = divmod(position, 26)
    return (_column_letters(higher - 1) if higher else "") + chr(ord("A") + letter)
