"""Reading text as people save it: in any encoding, with any separator, decimal mark and way to write a time."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from eegjax.errors import UserError, warn

MAX_BYTES = 2**30
MAX_TABLE_BYTES = 2**26
_CHUNK = 2**20
SEPARATORS = ("\t", ";", ",", "|")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GROUPED = re.compile(r"-?\d{1,3}(?:([ '])\d{3}(?:\1\d{3})*(?:[.,]\d+)?|([.,])\d{3}(?:\2\d{3})*(?!\2)[.,]\d+)")
DECIMAL_OR_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"-?(?:\d+|\d{1,3}(?:([., '])\d{3})+(?!\1))([.,])\d+")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]?\d(?:[.,]\d+)?)")


def read_text(path: Path, limit: int = MAX_TABLE_BYTES) -> str:
    return "".join(read_lines(path, limit))


def read_lines(path: Path, limit: int = MAX_TABLE_BYTES) -> Iterator[str]:
    """Yields the lines of a text file, and holds only a few of them at a time."""
    check_file(path, limit)
    with path.open("rb") as file:
        yield from decoded_lines(file, str(path))


def check_file(path: Path, limit: int) -> None:
    """Raises an error unless `path` is a file of at most `limit` bytes."""
    if not path.is_file():
        raise UserError(f"There is no file {path}.")
    if path.stat().st_size > limit:
        raise UserError(f"{path} is larger than {limit >> 20} MiB, the limit for this kind of file.")


def decoded_lines(file: IO[bytes], name: str) -> Iterator[str]:
    """Yields the lines of the open file `name`, with plain newlines and no byte-order mark."""
    encoding = _encoding(file, name)
    file.seek(0)
    with io.TextIOWrapper(file, encoding, errors="replace") as text:
        while chunk := text.read(_CHUNK) + text.readline():
            chunk = chunk.lstrip("\ufeff").rstrip("\x1a\0")
            if "\0" in chunk:
                raise UserError(f"{name} is not a text file.")
            yield from io.StringIO(chunk.replace("\xa0", " ").replace("\u202f", " "))


def _encoding(file: IO[bytes], name: str) -> str:
    head = file.read(400)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UserError(f"{name} is a workbook or an archive, not text. Give it its own suffix, or save it as CSV.")
    encoding = next((encoding for mark, encoding in _BOMS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while chunk := file.read(_CHUNK):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeError:
        if 0 not in head:
            warn(f"{name} is not Unicode, and was read as Windows-1252. If names look wrong, save it as UTF-8.")
        return "cp1252"
    return encoding


def split_rows(
    lines: Iterable[str], separator: str, name: str, *, comments: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Yields the line number and trimmed cells of each row that is not empty.

    `comments` keeps rows that start with #.
    """
    reader = csv.reader(lines, delimiter="," if separator == " " else separator, skipinitialspace=True)
    rows: Iterator[tuple[int, list[str]]]
    if separator == " ":
        rows = enumerate(map(str.split, lines), 1)
    else:
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    try:
        for number, cells in rows:
            if any(cells) and (comments or not re.match(r"#(\s|$)", cells[0])):
                yield number, cells
    except csv.Error as error:
        raise UserError(f"{name}, line {reader.line_num}: {error}.") from error


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Returns the decimal marks that a table's numbers show beyond doubt."""
    matches = (_DECIMAL.fullmatch(cell) for cell in cells if not DECIMAL_OR_THOUSANDS.fullmatch(cell))
    return {match[2] for match in matches if match}


def parse_number(text: str) -> float:
    """Parses a number with a decimal point or comma. Raises ValueError for anything else."""
    if "_" in text:
        raise ValueError(text)
    # A thousands mark is removed only where it cannot be the decimal mark.
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1] or grouped[2], "")
    return float(text.replace(",", ".").replace("−", "-"))


def parse_seconds(text: str) -> float:
    """Parses "75.5", "75,5", "75.5 s", "1:15.5" or "0:01:15.5" as seconds."""
    clock = _CLOCK.fullmatch(text)
    if clock:
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + parse_number(clock[3])
    return parse_number(re.sub(r"\s*(s|secs?|seconds?)$", "", text, flags=re.IGNORECASE))
