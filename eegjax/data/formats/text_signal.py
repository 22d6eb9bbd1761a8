"""Signals saved as text: one number a line, or a table with a column for each channel."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegjax.data.channel_types import Channel
from eegjax.data.electrodes import is_scalp, not_eeg
from eegjax.data.formats.signals import SignalFile
from eegjax.data.recording import Recording, Source
from eegjax.data.text import MAX_BYTES, SEPARATORS, parse_number, read_lines, split_rows
from eegjax.data.units import microvolts_in, unit_warning
from eegjax.errors import UserError, short_list, warn

SUFFIXES = (".txt", ".csv", ".tsv", ".asc", ".dat")
BONN_FS = 173.61
BONN_HOME = "https://doi.org/10.34810/data490"
_TIME = re.compile(r"(t|times?|elapsed time|timestamp|seconds?|samples?|index|unnamed: 0)?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.*?)\s*(?:[(\[]\s*([^()\[\]]+?)\s*[)\]]|[_/ ](?:in )?([uµμmn]?V|s|ms|sec))")
_STATED_UNIT = re.compile(r"\b(?:units?|dimension)\b\W*(\w+)|\bin (\w*volts?|[uµμm]V)\b", re.IGNORECASE)
_SNIFFED_LINES = 200
_ROWS_IN_HEAD = 1000  # The headings and the kind of each column are judged by this many rows.
_VALUES_IN_BLOCK = 2**15
_LEAST_ROWS_TO_JUDGE = 50
_MOST_CODES = 10  # A column of labels or triggers has at most this many distinct values.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
Rows = list[tuple[int, list[str]]]


class TextSignal(NamedTuple):
    signal: np.ndarray  # (time, channel) in µV
    labels: tuple[str, ...]
    unwanted: frozenset[str] = frozenset()  # the labels of the columns that are no EEG
    fs: float | None = None  # the rate that a column of times implies


def open_text(path: Path, fs: float | None) -> SignalFile:
    """Reads a whole text file. Only a Bonn record's rate is known without `fs`."""
    with path.open("rb") as file:
        refuse_uci_table(str(path), file.read(2**16))
    parsed = parse_signal(lambda: read_lines(path, MAX_BYTES), str(path))
    if fs is None and re.fullmatch(r"[ZONFS]\d{3}", path.stem.upper()) and len(parsed.labels) == 1:
        fs = BONN_FS
    if fs is None:
        implied = f" Its times suggest {parsed.fs:.4g} Hz." if parsed.fs else ""
        raise UserError(
            f"{path} is text, which does not say its sampling rate. Give it: --fs, or fs= in Python.{implied}"
        )
    if parsed.fs and abs(parsed.fs / fs - 1) > 0.01:
        warn(f"{path} is read at {fs:g} Hz, but its times suggest {parsed.fs:.4g} Hz.")
    eeg = [index for index, label in enumerate(parsed.labels) if label not in parsed.unwanted]
    sample = parsed.signal[:: max(1, len(parsed.signal) // _ROWS_IN_HEAD)]
    if len(sample) >= _LEAST_ROWS_TO_JUDGE and (warning := unit_warning(sample[:, eeg].std(0))):
        warn(f"{path}: {warning} A heading such as 'C3 (V)' gives the unit.")
    whole = Source.of(Recording(parsed.signal, fs, parsed.labels, name=path.stem))
    channels = tuple(Channel(label, "misc" if label in parsed.unwanted else "") for label in whole.channels)
    return SignalFile(
        channels, lambda used: whole.derived([channels[index] for index in used], [((index, 1),) for index in used])
    )


def refuse_uci_table(name: str, head: bytes) -> None:
    """Refuses the 178-column table that UCI and Kaggle made from Bonn, and says where to get the original."""
    if re.search(rb"\bX178\b", head.replace(b"\0", b""), re.IGNORECASE):
        raise UserError(
            f"{name} is the UCI/Kaggle table: Bonn cut into shuffled one-second rows of 178 samples. "
            f"The papers need whole records. The original five zips are at {BONN_HOME}, and "
            "`eegjax prepare bonn --out=bonn.h5` downloads them."
        )


def parse_signal(read: Callable[[], Iterator[str]], name: str) -> TextSignal:
    """Parses the lines that `read` yields into a signal in µV. Title rows and columns of times are left out."""
    try:
        return TextSignal(_finite(_one_number_a_line(read())[:, None], name), ("EEG",))
    except UserError:
        raise
    except ValueError:
        pass
    all_rows = split_rows(read(), _separator(read(), name), name, comments=True)
    above, rows = _split_at_data(list(itertools.islice(all_rows, _ROWS_IN_HEAD)), name)
    width = len(rows[0][1])
    # Columns of notes or clock times hold no number at all.
    numeric = [i for i in range(width) if any(_is_like_number("".join(cells[i : i + 1])) for _, cells in rows)]
    labels, units = _headings(above, width, numeric)
    columns = [i for i in numeric if not _TIME.fullmatch(labels[i])]
    if not columns:
        raise UserError(f"{name} has no column of signal beside its times.")
    if ignored := [label for i, label in enumerate(labels) if i not in numeric and not _TIME.fullmatch(label)]:
        warn(f"{name}: left out, for lack of numbers: {short_list(ignored)}.")
    names, unit_of = [labels[i] for i in columns], {labels[i]: units[i] for i in columns}
    unwanted = set(not_eeg(names, unit_of))
    if len(unwanted) == len(names):
        unwanted = set()
    stated = _stated_unit(above)
    scales = [microvolts_in(units[i]) or (stated if not units[i] else 1.0) for i in columns]
    lenient = [i for i in columns if labels[i] in unwanted]
    data = itertools.chain(rows, (row for row in all_rows if not _is_comment(row[1])))
    blocks = []
    while block := list(itertools.islice(data, max(1, _VALUES_IN_BLOCK // width))):
        blocks.append((_values(name, block, columns, width, lenient) * scales).astype(np.float32))
        last_row = block[-1]
    signal = np.concatenate(blocks)
    del blocks
    for label, column, scale in zip(names, signal.T, scales):
        if label not in unwanted and not is_scalp(label) and _holds_counts_or_codes(column / scale):
            unwanted.add(label)
    times = [i for i in numeric if re.match("t|elapsed|sec", labels[i], re.IGNORECASE) and i not in columns]
    return TextSignal(
        signal=_finite(signal, name),
        labels=tuple(names),
        unwanted=frozenset(unwanted if len(unwanted) < len(names) else ()),
        fs=_implied_rate([rows[0], last_row], len(signal), times[0], units[times[0]]) if times else None,
    )


def _one_number_a_line(lines: Iterator[str]) -> np.ndarray:
    """Parses the plainest layout quickly, and raises ValueError for any other."""
    filled = filter(str.strip, lines)
    head = list(itertools.islice(filled, _SNIFFED_LINES))
    # pandas gives a single unnamed column the heading 0.
    is_numbered = len(head) > 2 and head[0].strip() == "0" and all("." in line for line in head[1:])
    values = np.fromiter(map(float, itertools.chain(head[is_numbered:], filled)), np.float32)
    if not len(values):
        raise ValueError("There is no number.")
    return values


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _split_at_data(rows: Rows, name: str) -> tuple[list[list[str]], Rows]:
    """Splits the rows into those above the data, such as titles and headings, and the data itself."""
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells) and not _is_comment(cells)), None)
    if first is None:
        raise UserError(f"{name} holds no row of numbers, so it is not a signal.")
    if broken := next((row for row in rows if len(row[1]) > 1 and _SPREADSHEET_ERROR.fullmatch(row[1][0])), None):
        raise UserError(f"{name}, line {broken[0]}: '{broken[1][0]}' is not a number.")
    # Title rows may hold numbers too ("rate, 256"). They end where headings stand above a row of numbers.
    clean = next((index for index, (_, cells) in enumerate(rows) if all(map(_is_number, filter(None, cells)))), first)
    if clean > first and not _is_data(rows[clean - 1][1]):
        first = clean
    if _numbers_the_columns(rows[first][1], [cells for _, cells in rows[first + 1 : first + _SNIFFED_LINES]]):
        first += 1
    above = [
        [cells[0].lstrip("#% "), *cells[1:]] if cells[0] not in ("#", "%") else cells[1:] for _, cells in rows[:first]
    ]
    data = [row for row in rows[first:] if not _is_comment(row[1])]
    return [[cell.strip("'") for cell in cells] for cells in above], data


def _numbers_the_columns(cells: list[str], below: Sequence[list[str]]) -> bool:
    """Returns whether a row is a heading that counts the columns, as in "0,1,2" or "Time,1,2,3"."""
    named = not _is_number(cells[0])
    counted = [cell for cell in cells[named:] if cell]
    if not below or not any(counted == [str(first + i) for i in range(len(counted))] for first in (0, 1)):
        return False
    whole_numbers = all(re.fullmatch(r"-?\d*", cell) for row in below for cell in row)
    return (named and _is_number(below[0][0])) or len(counted) > 2 or (len(below) > 2 and not whole_numbers)


def _separator(all_lines: Iterator[str], name: str) -> str:
    """Returns the character that separates the columns."""
    lines = [line.strip(" \n") for line in itertools.islice(all_lines, _SNIFFED_LINES) if line.strip()]
    body = [line for line in lines if re.match(r"[\s,;|\"']*[-+−\[]?[.,]?\d", line)]
    for separator in (*SEPARATORS, " "):
        if separator == "," and body and all(re.fullmatch(r"[-+−]?\d+(,\d+)?", line) for line in body):
            # "12,5" is one value or two. A heading of two labels, or a row without a comma, tells which.
            heading = lines[lines.index(body[0]) - 1] if lines[0] != body[0] else None
            if any("," not in line for line in body) or (heading and "," not in heading):
                return ";"
            if heading is None:
                raise UserError(
                    f"{name}: '{body[0]}' may be two channels or one number with a decimal comma. "
                    "Add a row of channel names."
                )
        if body and sum(separator in line for line in body) > len(body) / 2:
            return separator
    return next((separator for separator in SEPARATORS if lines and separator in lines[-1]), ";")


def _is_number(cell: str) -> bool:
    try:
        parse_number(cell)
    except ValueError:
        return False
    return True


def _is_like_number(cell: str) -> bool:
    """Returns whether a cell is a number, perhaps with signs around it, as in "(1.5)". Such a cell is no heading."""
    return _is_number(cell) or _is_number(re.sub(r"^\W+|\W+$", "", cell))


def _is_data(cells: list[str]) -> bool:
    """Returns whether at least half of a row's filled cells are numbers."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(_is_like_number, filled)) >= len(filled)


def _headings(above: list[list[str]], width: int, numeric: list[int]) -> tuple[list[str], list[str]]:
    """Returns each column's label and unit.

    They come from the last row above the data that spans it. If that row holds units, the labels are in the one before.
    """
    spanning = [cells[:width] for cells in above if len(cells) >= width and sum(map(bool, cells)) >= len(numeric) - 1]
    spanning = [cells for cells in spanning if not _STATED_UNIT.search(" ".join(cells)) or any(map(is_scalp, cells))]
    if not spanning:
        labels = ["" if i not in numeric else f"EEG{i + 1}" if len(numeric) > 1 else "EEG" for i in range(width)]
        return labels, [""] * width
    units = [cell.strip("()[]") for cell in spanning[-1]]
    if len(spanning) > 1 and any(microvolts_in(unit) or unit in ("s", "ms", "sec", "seconds", "-") for unit in units):
        return spanning[-2], units
    labels, units = [], []
    for cell in spanning[-1]:
        match = _WITH_UNIT.fullmatch(cell)
        unit = (match[2] or match[3]) if match else ""
        # Brackets may hold something else, as in "EEG (left)".
        labels.append(match[1] if match and (microvolts_in(unit) or _TIME.fullmatch(match[1])) else cell)
        units.append(unit)
    return labels, units


def _stated_unit(above: list[list[str]]) -> float:
    """Returns the factor to µV of a unit that a title row gives for all columns, or 1 if there is none."""
    matches = _STATED_UNIT.findall("\n".join(" ".join(cells) for cells in above))
    return next(filter(None, (microvolts_in(first or second) for first, second in matches)), 1.0)


def _values(name: str, rows: Rows, columns: list[int], width: int, lenient: list[int]) -> np.ndarray:
    """Parses the given columns. Those in `lenient`, such as a column of markers, may have empty cells."""
    values = np.zeros((len(rows), len(columns)))
    for sample, (number, cells) in enumerate(rows):
        if any(cells[width:]):
            raise UserError(f"{name}, line {number} has more than the {width} values of the rows before it.")
        for index, column in enumerate(columns):
            cell = cells[column] if column < len(cells) else ""
            try:
                values[sample, index] = parse_number(cell)
            except ValueError:
                if column not in lenient:
                    problem = f"'{cell[:40]}' is not a number" if cell else "a value is missing"
                    raise UserError(f"{name}, line {number}: {problem}.") from None
    for index in map(columns.index, lenient):
        values[:, index] = np.nan_to_num(values[:, index])
    return values


def _holds_counts_or_codes(column: np.ndarray) -> bool:
    """Returns whether a column's values show that it is a counter, a time or a list of labels."""
    if len(column) < _LEAST_ROWS_TO_JUDGE or not np.isfinite(column).all():
        return False
    steps = np.diff(column)
    # A counter may wrap round, and a time stamp may stand still for a packet.
    counts = (steps >= 0).all() or np.mean(steps == 1) > 0.9
    if counts and len(np.unique(column)) > _MOST_CODES:
        return True
    few = 1 < len(np.unique(column)) <= _MOST_CODES and np.array_equal(column, column.round())
    return bool(few and np.mean(steps == 0) > 0.9)


def _implied_rate(first_and_last: Rows, samples: int, column: int, unit: str) -> float | None:
    """Returns the sampling rate that a column of times implies, if it implies a plausible one."""
    ends = [cells[column] if column < len(cells) else "" for _, cells in first_and_last]
    if samples < _LEAST_ROWS_TO_JUDGE or not all(map(_is_number, ends)):
        return None
    span = (parse_number(ends[1]) - parse_number(ends[0])) * (1e-3 if unit == "ms" else 1)
    rate = (samples - 1) / span if span > 0 else 0
    # Anything slower is a count, or a time in a unit that is not given.
    return rate if rate > 20 else None


def _finite(signal: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(signal).all():
        sample = np.argwhere(~np.isfinite(signal))[0, 0]
        raise UserError(f"{name}: sample {sample + 1} is NaN or infinite. Repair or cut that stretch.")
    return signal
