"""Reading the sheets of a workbook as text, the way that a spreadsheet program shows them.

calamine reads the values of every format. But it gives an empty cell for an error, and for a formula without a stored
value, which would make a seizure vanish. So those cells, merged cells and hidden rows are looked up separately.
"""

import dataclasses
import datetime
import xml.etree.ElementTree as ElementTree
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from eegjax.errors import UserError

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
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
class _Layout:
    """What calamine does not tell about one sheet."""

    # This holds the error or the formula of each cell that has no value.
    broken: dict[_Cell, str] = dataclasses.field(default_factory=dict)
    merged: list[tuple[_Cell, int]] = dataclasses.field(default_factory=list)  # each range's first cell and its rows
    hidden_rows: set[int] = dataclasses.field(default_factory=set)


def read_workbook(path: Path) -> list[WorkbookSheet]:
    """Returns every sheet. A cell without a value holds its error or formula, and merged rows each get the value."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        with CalamineWorkbook.from_path(path) as book:
            values = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
            hidden = {sheet.name for sheet in book.sheets_metadata if sheet.visible != SheetVisibleEnum.Visible}
    except CalamineError as error:
        raise UserError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from error
    try:
        layouts = {".ods": _ods_layouts, ".xls": _xls_layouts}.get(path.suffix.lower(), _xlsx_layouts)(path)
    except Exception as error:
        raise UserError(f"{path} cannot be checked for broken cells ({error}). Save it again, or as CSV.") from error
    return [_sheet(name, rows, layouts.get(name, _Layout()), is_hidden=name in hidden) for name, rows in values.items()]


def _sheet(name: str, values: list[list[Any]], layout: _Layout, *, is_hidden: bool) -> WorkbookSheet:
    texts = {
        (row, column): text
        for row, cells in enumerate(values)
        for column, cell in enumerate(cells)
        if (text := _cell_text(cell))
    }
    texts.update(layout.broken)
    filled_rows = {row for row, _ in texts}
    for (first_row, column), num_rows in layout.merged:
        if (first_row, column) in texts:
            for row in filled_rows.intersection(range(first_row, first_row + num_rows)):
                texts[row, column] = texts[first_row, column]
    width = max((column for _, column in texts), default=0) + 1
    rows = [(row + 1, [texts.get((row, column), "") for column in range(width)]) for row in sorted(filled_rows)]
    return WorkbookSheet(name, rows, [row + 1 for row in sorted(layout.hidden_rows & filled_rows)], is_hidden)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02d}:{seconds:06.3f}"
    return str(cell).strip()


def _xlsx_layouts(path: Path) -> dict[str, _Layout]:
    import warnings

    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # openpyxl warns of features that it would drop on saving.
        with_formulas = openpyxl.load_workbook(path)
        with_values = openpyxl.load_workbook(path, data_only=True)
    with zipfile.ZipFile(path) as archive:
        # Some libraries store 0 for every formula, and ask the spreadsheet program to compute them all on opening.
        needs_computing = any(
            b'fullCalcOnLoad="1"' in archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
        )

    layouts = {}
    for sheet in with_values.worksheets:
        layout = layouts[sheet.title] = _Layout()
        # Iterating over rows would visit every cell up to the last formatted one, which may be a million rows down.
        for (row, column), source in with_formulas[sheet.title]._cells.items():  # noqa: SLF001
            cell = sheet.cell(row, column)
            has_no_value = cell.data_type == "n" and (cell.value is None or (needs_computing and cell.value == 0))
            if cell.data_type == "e":
                layout.broken[row - 1, column - 1] = str(cell.value)
            elif source.data_type == "f" and has_no_value:
                layout.broken[row - 1, column - 1] = str(getattr(source.value, "text", source.value))
        layout.merged = [
            ((cells.min_row - 1, cells.min_col - 1), cells.size["rows"]) for cells in sheet.merged_cells.ranges
        ]
        layout.hidden_rows = {row - 1 for row, dimension in sheet.row_dimensions.items() if dimension.hidden}
    return layouts


def _xls_layouts(path: Path) -> dict[str, _Layout]:
    import xlrd

    # A formula that was never computed looks like one whose result is an empty text. Only a spreadsheet program
    # computes formulas, and only such a program stores this summary.
    is_computed = "SummaryInformation".encode("utf-16-le") in path.read_bytes()
    layouts = {}
    for sheet in xlrd.open_workbook(path, formatting_info=True).sheets():
        layout = layouts[sheet.name] = _Layout()
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    layout.broken[row, column] = xlrd.error_text_from_code[cell.value]
                elif cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and not is_computed:
                    layout.broken[row, column] = "=…"
        layout.merged = [((first, column), stop - first) for first, stop, column, _ in sheet.merged_cells]
        layout.hidden_rows = {row for row, info in sheet.rowinfo_map.items() if info.hidden}
    return layouts


def _ods_layouts(path: Path) -> dict[str, _Layout]:
    with zipfile.ZipFile(path) as archive:
        content = ElementTree.fromstring(archive.read("content.xml"))
    layouts = {}
    for table in content.iter(f"{_ODS_TABLE}table"):
        layout = layouts[table.get(f"{_ODS_TABLE}name", "")] = _Layout()
        row = 0
        for element in table.iter(f"{_ODS_TABLE}table-row"):
            if element.get(f"{_ODS_TABLE}visibility", "visible") != "visible":
                layout.hidden_rows.add(row)
            _add_ods_row(layout, row, element)
            row += int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1))
    return layouts


def _add_ods_row(layout: _Layout, row: int, element: ElementTree.Element) -> None:
    column = 0
    for cell in element:
        shown = "".join(cell.itertext()).strip()
        formula = cell.get(f"{_ODS_TABLE}formula")
        if formula and shown.startswith(("#", "Err:")):
            layout.broken[row, column] = shown
        elif formula and cell.get(f"{_ODS_OFFICE}value-type") is None and not len(cell):
            layout.broken[row, column] = "=" + formula.partition("=")[2]
        if (num_rows := int(cell.get(f"{_ODS_TABLE}number-rows-spanned", 1))) > 1:
            layout.merged.append(((row, column), num_rows))
        column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
