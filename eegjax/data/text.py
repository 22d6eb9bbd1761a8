"""Reading text as people save it: in any encoding, with any separator, decimal mark and way to write a time."""

import codecs
import csv
import io
import re
from pathlib import Path

from eegjax.errors import UserError, warn

MAX_BYTES = 2**30
SEPARATORS = ("\t", ";", ",", "|")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GROUPED = re.compile(r"-?\d{1,3}(?:([ '])\d{3}(?:\1\d{3})*(?:[.,]\d+)?|([.,])\d{3}(?:\2\d{3})*(?!\2)[.,]\d+)")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]?\d(?:[.,]\d+)?)")


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    if not path.is_file():
        raise UserError(f"There is no file {path}.")
    if path.stat().st_size > limit:
        raise UserError(f"{path} is larger than {limit >> 20} MiB, the limit for this kind of text file.")
    return decode(path.read_bytes(), str(path))


def decode(data: bytes, name: str) -> str:
    """Decodes the bytes of the file `name`, and returns text with plain newlines and no byte-order mark."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UserError(f"{name} is a workbook or an archive, not text. Give it its own suffix, or save it as CSV.")
    encoding = next((encoding for mark, encoding in _BOMS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(f"{name} is not Unicode, and was read as Windows-1252. If names look wrong, save it as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise UserError(f"{name} is not a text file.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\u202f", " ")


def split_rows(text: str, separator: str, name: str, *, comments: bool = False) -> list[tuple[int, list[str]]]:
    """Returns the line number and trimmed cells of each row that is not empty.

    `comments` keeps rows that start with #.
    """
    if separator == " ":
        rows = [(number, line.split()) for number, line in enumerate(text.split("\n"), 1)]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise UserError(f"{name}, line {reader.line_num}: {error}.") from error
    return [
        (number, cells) for number, cells in rows if any(cells) and (comments or not re.match(r"#(\s|$)", cells[0]))
    ]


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
