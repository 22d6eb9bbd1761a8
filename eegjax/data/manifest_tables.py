"""Writing a manifest as three tab-separated tables, and reading them after a person or a spreadsheet has saved them."""

import contextlib
import csv
import datetime
import hashlib
import io
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from eegjax.data.channel_types import EEG_TYPES
from eegjax.data.manifest import NO, UNDECIDED, YES, AnyRow, ChannelRow, Manifest, RecordingRow, SeizureRow
from eegjax.data.text import (
    DECIMAL_OR_THOUSANDS,
    SEPARATORS,
    decimal_marks,
    parse_number,
    parse_seconds,
    read_lines,
    split_rows,
)
from eegjax.errors import UserError, short_list, suggestion, warn
from eegjax.files import atomic, check_version, write_json

FORMAT = "eegjax-manifest"
VERSION = 1
_RECORDINGS, _CHANNELS, _SEIZURES = "recordings.tsv", "channels.tsv", "seizures.tsv"
# These columns are read. Any others only inform.
_COLUMNS = {
    _RECORDINGS: ("file", "subject", "start", "scale", "bad_channels", "use"),
    _CHANNELS: ("channel", "name", "type", "use"),
    _SEIZURES: ("file", "onset", "duration", "type", "use"),
}
_NUMBERS = frozenset({"scale", "onset", "duration", "rate", "amplitude"})
TABLE_NAMES = tuple(_COLUMNS)
_MISSING = ("na", "n/a", "nan")  # R, BIDS and pandas write these for an empty cell.
_CHECKSUMS = ".written.json"
_USES = {
    **dict.fromkeys(("yes", "y", "true", "1"), YES),
    **dict.fromkeys(("no", "n", "false", "0"), NO),
    **dict.fromkeys(("?", ""), UNDECIDED),
}
# These are the types of MNE and of BIDS that occur beside EEG.
_OTHER_TYPES = (
    *("ecg", "eog", "heog", "veog", "emg", "resp", "bio", "gsr", "ppg", "temp", "temperature", "stim", "trig"),
    *("audio", "eyegaze", "pupil", "sysclock", "adc", "dac", "pd", "ref", "misc", "other"),
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec|january|february|march|april|june|july|august)"
# A spreadsheet would run these texts as formulas, or would change them into numbers, dates or truth values.
_CHANGED_BY_SPREADSHEETS = re.compile(
    r"[=+\-@'].*|true|false|n/?a|nan"
    r"|(?![1-9]\d{0,9}$|0$)[($]?\d[\d\s.,:/%)+\-e]*(?:[ap]m)?"
    rf"|\d*[ -]?{_MONTH}[ -]?\d+|\d+[ -]?{_MONTH}",
    re.IGNORECASE | re.DOTALL,
)

_Cells = Mapping[str, str]
_Row = TypeVar("_Row", bound=AnyRow)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Writes the three tables. It is an error if that would overwrite any that eegjax did not write as they are."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. --manifest must be a folder.")
    if edited := edited_tables(folder):
        raise UserError(f"{folder} holds tables that were edited ({short_list(edited)}). Choose another folder.")
    tables = {
        _RECORDINGS: _table_bytes(_RECORDINGS, [_recording_cells(row) for row in manifest.recordings]),
        _CHANNELS: _table_bytes(_CHANNELS, [_channel_cells(row) for row in manifest.channels]),
        _SEIZURES: _table_bytes(_SEIZURES, [_seizure_cells(row) for row in manifest.seizures]),
    }
    # The checksums of the old tables stay until all are replaced, so that an interruption does not look like an edit.
    digests = [hashlib.sha256(content).hexdigest() for content in tables.values()]
    about = {"format": FORMAT, "version": VERSION, "label_files": manifest.label_checksums}
    write_json(folder / _CHECKSUMS, {**about, "sha256": [*_written(folder)["sha256"], *digests]})
    for name, content in tables.items():
        with atomic(folder / name) as file:
            file.write(content)
    write_json(folder / _CHECKSUMS, {**about, "sha256": digests})


def edited_tables(folder: Path) -> list[str]:
    """Returns the names of the tables in a folder that are not as eegjax wrote them."""
    written = _written(folder)["sha256"]
    present = [name for name in _COLUMNS if (folder / name).is_file()]
    return [name for name in present if hashlib.sha256((folder / name).read_bytes()).hexdigest() not in written]


def read_manifest(folder: Path) -> Manifest:
    """Reads the three tables. No rule about wording is applied to them.

    Raises:
        UserError: If a table or column is missing, a cell cannot be read, or a file or channel has two rows.
    """
    label_checksums = _written(folder).get("label_files")
    recordings = [_recording_row(where, cells) for where, cells in _read_table(folder, _RECORDINGS)]
    channels = [_channel_row(where, cells) for where, cells in _read_table(folder, _CHANNELS)]
    seizures = [_seizure_row(where, cells) for where, cells in _read_table(folder, _SEIZURES)]
    _refuse_repeats(recordings)
    _refuse_repeats(channels)
    return Manifest(recordings, channels, seizures, folder=folder, label_checksums=label_checksums)


def _written(folder: Path) -> dict[str, Any]:
    """Returns what eegjax noted when it wrote the tables. Tables from another program have no checksums."""
    try:
        about = json.loads((folder / _CHECKSUMS).read_bytes())
        version, digests = about["version"], list(about["sha256"])
    except (OSError, ValueError, KeyError, TypeError):
        return {"sha256": []}
    check_version(folder, version, VERSION)
    return {**about, "sha256": digests}


def _recording_cells(row: RecordingRow) -> dict[str, Any]:
    return {
        "file": row.file,
        "subject": row.subject,
        "start": row.start and row.start.replace(" ", "T"),  # With the T, spreadsheets leave a date as it is.
        "scale": row.scale,
        "bad_channels": ", ".join(row.bad_channels),
        "use": row.use,
        "note": row.note,
        **row.info,
        "labels_from": row.labels_from,
    }


def _channel_cells(row: ChannelRow) -> dict[str, Any]:
    return {"channel": row.channel, "name": row.name, "type": row.type, "use": row.use, **row.info}


def _seizure_cells(row: SeizureRow) -> dict[str, Any]:
    cells = {name: getattr(row, name) for name in (*_COLUMNS[_SEIZURES], "note", "text", "rater")}
    return {**cells, "from": row.origin}


def _table_bytes(name: str, rows: Sequence[Mapping[str, Any]]) -> bytes:
    headings = list(dict.fromkeys([*_COLUMNS[name], *(heading for row in rows for heading in row)]))
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    writer.writerows([headings, *([_cell_text(row.get(heading)) for heading in headings] for row in rows)])
    # Without a byte-order mark, Excel reads UTF-8 in the local code page, which would garble the cells that are read.
    needs_mark = not all(str(row[heading]).isascii() for row in rows for heading in _COLUMNS[name])
    return out.getvalue().encode("utf-8-sig" if needs_mark else "utf-8", errors="replace")


def _cell_text(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if _CHANGED_BY_SPREADSHEETS.fullmatch(value) else value
    return "" if value is None else repr(float(value)).removesuffix(".0")


def _read_table(folder: Path, name: str) -> Iterator[tuple[str, _Cells]]:
    """Yields the place of each row, as messages name it, and its cells by their headings."""
    path = folder / name
    _refuse_newer_copy(path)
    if not path.is_file():
        raise UserError(f"There is no {path}. `eegjax inspect FOLDER --manifest={folder}` writes a manifest.")
    headings, below = _below_headings(path)
    rows = list(below)
    numeric = [place for place, heading in enumerate(headings) if heading in _NUMBERS]
    marks = decimal_marks(cell for _, cells in rows for place, cell in enumerate(cells) if place in numeric)
    for line, cells in rows:
        if any(cells[len(headings) :]):
            raise UserError(f"{path}, line {line} has more cells than headings.")
        texts = ["" if cell.lower() in _MISSING else cell.removeprefix("'") for cell in cells]
        texts += [""] * (len(headings) - len(cells))
        where, by_heading = f"{path}, line {line}", dict(zip(headings, texts))
        for column in _NUMBERS.intersection(_COLUMNS[name]):
            _check_thousands(where, column, by_heading[column], marks)
        yield where, by_heading


def _check_thousands(where: str, column: str, text: str, marks: set[str]) -> None:
    """Raises an error if a number such as "1,500" may mark thousands. `marks` are the table's decimal marks."""
    number = DECIMAL_OR_THOUSANDS.fullmatch(text)
    if not number or marks == {number[1]} or (not marks and number[1] == "." and column != "scale"):
        return
    # Unless it is told to, a spreadsheet writes no zero at the end of a fraction.
    if marks or text.endswith("0"):
        whole = text.replace(number[1], "")
        raise UserError(
            f"{where}: the {column} '{text}' could be {parse_number(text):g} or {whole}. Write {whole} or {text}0."
        )
    if number[1] == ",":
        warn(f"{where}: the {column} '{text}' is read with a decimal comma. If it marks thousands, remove it.")


def _below_headings(path: Path) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """Returns a table's headings and its rows. A spreadsheet may have changed the separator or added a title."""
    wanted = _COLUMNS[path.name]
    missing = list(wanted)
    for separator in SEPARATORS:
        rows = split_rows(read_lines(path), separator, str(path), comments=True)
        for _, (_, cells) in zip(range(10), rows):
            headings = [cell.lower().replace(" ", "_") for cell in cells]
            missing = min(missing, [name for name in wanted if name not in headings], key=len)
            if repeated := [name for name in wanted if not missing and headings.count(name) > 1]:
                raise UserError(f"{path} has two columns '{repeated[0]}'. Remove one.")
            if not missing:
                return headings, rows
    raise UserError(f"{path} has no column {short_list(map(repr, missing))}. Put the heading back.")


def _refuse_newer_copy(path: Path) -> None:
    """Raises an error if a spreadsheet has saved a table under another suffix, since its edits would be missed."""
    for copy in map(path.with_suffix, (".csv", ".txt", ".xlsx", ".xls", ".ods", ".tsv.txt", ".tsv.csv")):
        if copy.is_file() and (not path.is_file() or copy.stat().st_mtime_ns >= path.stat().st_mtime_ns):
            raise UserError(
                f"{copy} is not read, and may hold your edits. Save it as text, under the name {path.name}."
            )


def _recording_row(where: str, cells: _Cells) -> RecordingRow:
    scale = _number(where, "scale", cells, parse_number)
    if scale == 0:
        raise UserError(f"{where}: the scale is 0. To leave the recording out, set its use to no.")
    return RecordingRow(
        file=_file(where, cells),
        subject=cells["subject"] or None,
        start=_start(where, cells["start"]),
        scale=scale or 1.0,
        bad_channels=tuple(filter(None, map(str.strip, re.split("[,;]", cells["bad_channels"])))),
        labels_from=_SEIZURES,
        **_common(where, cells),
    )


def _channel_row(where: str, cells: _Cells) -> ChannelRow:
    kind = cells["type"].lower()
    types = (*EEG_TYPES, *_OTHER_TYPES)
    common = _common(where, cells)
    if kind and kind not in types and common["use"] != NO:
        raise UserError(
            f"{where}: '{cells['type']}' is no type of channel.{suggestion(kind, types)} "
            f"Write {', '.join(EEG_TYPES)}, or another such as ecg or misc."
        )
    return ChannelRow(channel=cells["channel"], name=cells["name"] or cells["channel"], type=kind, **common)


def _seizure_row(where: str, cells: _Cells) -> SeizureRow:
    row: dict[str, Any] = {"text": cells.get("text", ""), "type": cells["type"] or None, **_common(where, cells)}
    if row["use"] != YES:
        onset = None
        with contextlib.suppress(UserError):
            onset = _number(where, "onset", cells, _seconds)
        return SeizureRow(file=cells["file"].replace("\\", "/"), onset=onset, **row)
    onset, duration = (_number(where, name, cells, _seconds) for name in ("onset", "duration"))
    if onset is None or duration is None or duration <= 0:
        raise UserError(f"{where}: a seizure needs an onset and a duration above 0, in seconds. Or set its use to no.")
    return SeizureRow(file=_file(where, cells), onset=onset, duration=duration, **row)


def _common(where: str, cells: _Cells) -> dict[str, Any]:
    if cells["use"].lower() not in _USES:
        raise UserError(f"{where}: the use is '{cells['use']}'. Write yes or no.")
    use = _USES[cells["use"].lower()]
    return {"use": use, "origin": where, "note": cells.get("note", "") if use == UNDECIDED else ""}


def _file(where: str, cells: _Cells) -> str:
    if not cells["file"]:
        raise UserError(f"{where} names no file.")
    return cells["file"].replace("\\", "/").removeprefix("./")


def _seconds(text: str) -> float:
    if text.count(":") == 1:  # This could be minutes and seconds, or hours and minutes.
        raise ValueError(text)
    return parse_seconds(text)


def _number(where: str, column: str, cells: _Cells, parse: Any) -> float | None:
    if not cells[column]:
        return None
    with contextlib.suppress(ValueError):
        if math.isfinite(number := parse(cells[column])):
            return number
    raise UserError(f"{where}: the {column} '{cells[column]}' is not a number.")


def _start(where: str, text: str) -> str | None:
    if not text:
        return None
    with contextlib.suppress(ValueError):
        if ":" in text:
            return str(datetime.datetime.fromisoformat(text))
    for form in ("%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S"):  # These leave no doubt about the day or the second.
        with contextlib.suppress(ValueError):
            return str(datetime.datetime.strptime(text, form))
    raise UserError(
        f"{where}: the start '{text}' is not written as 2020-01-31T08:00:00. The T keeps a spreadsheet from "
        "reordering the date and dropping its seconds. Leave the cell empty if the start is unknown."
    )


def _refuse_repeats(rows: Sequence[_Row]) -> None:
    first: dict[str, _Row] = {}
    for row in rows:
        if first.setdefault(row.title, row) is not row:
            raise UserError(f"{row.origin} is a second row for {row.title}. Remove one.")
