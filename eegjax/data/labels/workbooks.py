"""Reading the sheets of a workbook as text, the way that a spreadsheet program shows them.

A cell with an error, or with a formula that has no stored value, must not read as empty, since a seizure would vanish.
calamine gives no more than the values, so such cells, merged cells and hidden rows are looked up separately.
"""

import bisect
import contextlib
import dataclasses
import datetime
import warnings
import xml.etree.ElementTree as ElementTree
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from eegjax.data.text import MAX_TABLE_BYTES, check_file
from eegjax.errors import UserError

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_MAX_CELLS = 4_000_000
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"

# A row and a column, both counted from 0.
_Cell = tuple[int, int]


class WorkbookSheet(NamedTuple):
    name: str
    rows: list[tuple[int, list[str]]]  # the line number and the cells of each row that is not empty
    hidden_lines: list[int]
    is_hidden: bool


@dataclasses.dataclass
class _Content:
    """The cells of one sheet that are not empty, and how they are laid out."""

    # A cell without a value has its error or its formula as its text.
    texts: dict[_Cell, str] = dataclasses.field(default_factory=dict)
    merged: list[tuple[_Cell, int]] = dataclasses.field(default_factory=list)  # each range's first cell and its rows
    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    is_hidden: bool = False


def read_workbook(path: Path) -> list[WorkbookSheet]:
    """Returns every sheet. A cell without a value holds its error or formula, and merged rows each get the value."""
    check_file(path, MAX_TABLE_BYTES)
    read = {".ods": _read_ods, ".xls": _read_xls}.get(path.suffix.lower(), _read_xlsx)
    try:
        if read is not _read_xls:
            _check_unpacked_size(path)
        contents = read(path)
    except UserError:
        raise
    except Exception as error:  # Each library raises whatever error the damage leads to.
        raise UserError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from error
    return [_sheet(path, name, content) for name, content in contents.items()]


def check_cells(path: Path, rows: int, columns: int) -> None:
    if rows * columns > _MAX_CELLS:
        raise UserError(
            f"{path} has cells as far as row {rows:,} and column {columns:,}, and a table may span {_MAX_CELLS:,} "
            "cells. Delete the rows and columns that hold no labels."
        )


def _check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist() if member.filename.endswith((".xml", ".rels")))
    if size > MAX_TABLE_BYTES:
        raise UserError(
            f"{path} unpacks to {size >> 20} MiB, and the limit for a table is {MAX_TABLE_BYTES >> 20} MiB. "
            "Save the labels in a workbook of their own, or as CSV."
        )


def _sheet(path: Path, name: str, content: _Content) -> WorkbookSheet:
    texts = content.texts
    filled_rows = sorted({row for row, _ in texts})
    width = max((column for _, column in texts), default=0) + 1
    check_cells(path, len(filled_rows), width)
    for (first_row, column), num_rows in content.merged:
        if (first_row, column) in texts:
            first, stop = (bisect.bisect_left(filled_rows, row) for row in (first_row, first_row + num_rows))
            texts.update({(row, column): texts[first_row, column] for row in filled_rows[first:stop]})
    rows = [(row + 1, [texts.get((row, column), "") for column in range(width)]) for row in filled_rows]
    hidden_lines = [row + 1 for row in filled_rows if row in content.hidden_rows]
    return WorkbookSheet(name, rows, hidden_lines, content.is_hidden)


def _with_values(path: Path, contents: dict[str, _Content]) -> dict[str, _Content]:
    """Adds the values that calamine reads. It lays out a sheet in full, so the size must have been checked."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with CalamineWorkbook.from_path(path) as book:
        for sheet in book.sheets_metadata:
            content = contents.setdefault(sheet.name, _Content())
            content.is_hidden = sheet.visible != SheetVisibleEnum.Visible
            for row, cells in enumerate(book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)):
                for column, cell in enumerate(cells):
                    if text := _cell_text(cell):
                        content.texts.setdefault((row, column), text)
    return contents


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02d}:{seconds:06.3f}"
    return str(cell).strip()


def _read_xlsx(path: Path) -> dict[str, _Content]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        # Some libraries store 0 for every formula, and ask the spreadsheet program to compute them all on opening.
        needs_computing = any(
            b'fullCalcOnLoad="1"' in archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
        )
    with (
        warnings.catch_warnings(action="ignore"),  # openpyxl warns of features that it would drop on saving.
        contextlib.closing(openpyxl.load_workbook(path, read_only=True)) as book,
    ):
        return {sheet.title: _xlsx_content(book, sheet, needs_computing) for sheet in book.worksheets}


def _xlsx_content(book: Any, sheet: Any, needs_computing: bool) -> _Content:
    """Streams one sheet through openpyxl's parser. Its public readers fill in every empty or merged cell."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            formula = element.find(FORMULA_TAG)
            has_no_value = cell["value"] is None or (needs_computing and cell["value"] == 0)
            if formula is not None and cell["data_type"] == "n" and has_no_value:
                cell["value"] = f"={formula.text or '…'}"
            return cell

    content = _Content(is_hidden=sheet.sheet_state != "visible")
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}  # noqa: SLF001
    with sheet._get_source() as source:  # noqa: SLF001
        parser = Parser(source, sheet._shared_strings, data_only=True, epoch=book.epoch, **formats)  # noqa: SLF001
        for line, cells in parser.parse():
            if parser.row_dimensions.pop(str(line), {}).get("hidden") in ("1", "true"):
                content.hidden_rows.add(line - 1)
            for cell in cells:
                if cell["value"] is not None and (text := _cell_text(cell["value"])):
                    content.texts[cell["row"] - 1, cell["column"] - 1] = text
    for cells in parser.merged_cells.mergeCell if parser.merged_cells else ():
        content.merged.append(((cells.min_row - 1, cells.min_col - 1), cells.size["rows"]))
    return content


def _read_xls(path: Path) -> dict[str, _Content]:
    import xlrd

    # A formula that was never computed looks like one whose result is an empty text. Only a spreadsheet program
    # computes formulas, and only such a program stores this summary.
    is_computed = "SummaryInformation".encode("utf-16-le") in path.read_bytes()
    contents = {}
    for sheet in xlrd.open_workbook(path, formatting_info=True, ragged_rows=True).sheets():
        content = contents[sheet.name] = _Content()
        columns = 0
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    content.texts[row, column] = xlrd.error_text_from_code[sheet.cell_value(row, column)]
                elif kind == xlrd.XL_CELL_TEXT and not sheet.cell_value(row, column) and not is_computed:
                    content.texts[row, column] = "=…"
                if kind not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                    columns = max(columns, column + 1)
                    check_cells(path, row + 1, columns)
        content.merged = [((first, column), stop - first) for first, stop, column, _ in sheet.merged_cells]
        content.hidden_rows = {row for row, info in sheet.rowinfo_map.items() if info.hidden}
    return _with_values(path, contents)


def _read_ods(path: Path) -> dict[str, _Content]:
    contents = {}
    content, row, columns = _Content(), 0, 0
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as source:
        for _, element in ElementTree.iterparse(source):
            if element.tag == f"{_ODS_TABLE}table-row":
                if element.get(f"{_ODS_TABLE}visibility", "visible") != "visible":
                    content.hidden_rows.add(row)
                filled_columns = _add_ods_row(content, row, element)
                row += int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1))
                if filled_columns:
                    columns = max(columns, filled_columns)
                    check_cells(path, row, columns)
                element.clear()
            elif element.tag == f"{_ODS_TABLE}table":
                contents[element.get(f"{_ODS_TABLE}name", "")] = content
                content, row, columns = _Content(), 0, 0
    return _with_values(path, contents)


def _add_ods_row(content: _Content, row: int, element: ElementTree.Element) -> int:
    """Adds a row's broken and merged cells, and returns the number of columns up to its last filled one."""
    column = filled_columns = 0
    for cell in element:
        shown = "".join(cell.itertext()).strip()
        formula = cell.get(f"{_ODS_TABLE}formula")
        has_value = cell.get(f"{_ODS_OFFICE}value-type") is not None or len(cell) > 0
        if formula and shown.startswith(("#", "Err:")):
            content.texts[row, column] = shown
        elif formula and not has_value:
            content.texts[row, column] = "=" + formula.partition("=")[2]
        if (num_rows := int(cell.get(f"{_ODS_TABLE}number-rows-spanned", 1))) > 1:
            content.merged.append(((row, column), num_rows))
        column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
        if has_value:
            filled_columns = column
    return filled_columns
