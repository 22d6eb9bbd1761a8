"""Workbooks as people keep them. A row that cannot be read never makes a recording seizure-free."""

import zipfile

import openpyxl
import pytest
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P

from eegjax import DataWarning, UserError
from eegjax.data.datasets.folder import read_folder

HEADING = ["file", "onset", "offset"]
FORMATS = ["xlsx", "xls", "ods"]
ERROR = "#REF!"
FORMULA = "=10+20"


def write_xlsx(path, sheets, merge, hide):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells("A2:A3")
        if hide:
            sheet.row_dimensions[3].hidden = True
    book.save(path)


def write_xls(path, sheets, merge, hide):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        for line, row in enumerate(rows):
            for column, value in enumerate(row):
                if value == ERROR:
                    sheet.row(line).set_cell_error(column, ERROR)
                elif value is not None:
                    sheet.write(line, column, xlwt.Formula(value[1:]) if value == FORMULA else value)
        if merge:
            sheet.write_merge(1, 2, 0, 0, rows[1][0])
        if hide:
            sheet.row(2).hidden = True
    book.save(path)


def ods_cell(value, **span):
    if value is None:
        return CoveredTableCell()
    if value == FORMULA:
        return TableCell(formula=f"of:{FORMULA}")
    if value == ERROR:
        cell = TableCell(formula=f"of:={ERROR}", valuetype="string", stringvalue="")
    elif isinstance(value, str):
        cell = TableCell(valuetype="string", **span)
    else:
        cell = TableCell(valuetype="float", value=value)
    cell.addElement(P(text=str(value)))
    return cell


def write_ods(path, sheets, merge, hide):
    book = OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        table = Table(name=name)
        for line, values in enumerate(rows):
            row = TableRow(visibility="collapse") if hide and line == 2 else TableRow()
            for column, value in enumerate(values):
                span = {"numberrowsspanned": 2} if merge and (line, column) == (1, 0) else {}
                row.addElement(ods_cell(value, **span))
            table.addElement(row)
        book.spreadsheet.addElement(table)
    book.save(str(path))


@pytest.fixture(params=FORMATS)
def seizures_in(request, tmp_path, write_edf):
    """Writes sheets as a workbook beside two recordings, and returns the seizures that are read from it."""
    for name in "ab":
        write_edf(tmp_path / f"{name}.edf")
    path = tmp_path / f"seizures.{request.param}"

    def read(sheets, merge=False, hide=False):
        {"xlsx": write_xlsx, "xls": write_xls, "ods": write_ods}[request.param](path, sheets, merge, hide)
        return {record.name: list(record.events) for record in read_folder(tmp_path).records}

    return read


@pytest.mark.parametrize("broken", [ERROR, FORMULA])
def test_a_cell_without_a_value_is_refused_and_named(seizures_in, broken):
    with pytest.raises(UserError, match="B2"):
        seizures_in({"one": [HEADING, ["a.edf", broken, broken], ["b.edf", 10, 20]]})


def test_a_merged_cell_counts_for_each_of_its_rows(seizures_in):
    rows = [HEADING, ["a.edf", 10, 20], [None, 50, 60], ["b.edf", 5, 9]]
    assert seizures_in({"one": rows}, merge=True) == {"a": [(10, 10), (50, 10)], "b": [(5, 4)]}


def test_a_hidden_row_is_read_and_named(seizures_in):
    with pytest.warns(DataWarning, match="hidden"):
        found = seizures_in({"one": [HEADING, ["a.edf", 10, 20], ["b.edf", 5, 9]]}, hide=True)
    assert found == {"a": [(10, 10)], "b": [(5, 4)]}


def test_every_sheet_with_seizures_is_read(seizures_in, quiet):
    sheets = {"read me": [["Marked in 2024"]], "a": [HEADING, ["a.edf", 10, 20]], "b": [HEADING, ["b.edf", 5, 9]]}
    assert seizures_in(sheets) == {"a": [(10, 10)], "b": [(5, 4)]}


def test_a_stray_cell_costs_nothing_and_a_workbook_that_unpacks_past_the_limit_is_refused(tmp_path, write_edf):
    write_edf(tmp_path / "a.edf")
    book = openpyxl.Workbook()
    for row in (HEADING, ["a.edf", 10, 20]):
        book.active.append(row)
    book.active["Z1048576"] = " "
    book.save(tmp_path / "seizures.xlsx")
    assert read_folder(tmp_path).records[0].events == ((10, 10),)
    with zipfile.ZipFile(tmp_path / "seizures.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(65 * 2**20))
    with pytest.raises(UserError, match="unpacks to 65 MiB"):
        read_folder(tmp_path)
