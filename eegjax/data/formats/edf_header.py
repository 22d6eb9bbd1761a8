"""The header of an EDF or BDF file, which is checked before any sample is read."""

import contextlib
import dataclasses
import datetime
import functools
import io
import re
from pathlib import Path

from eegjax.data.recording import MAX_CHANNELS
from eegjax.errors import UserError, warn

_BLOCK = 256
_MAX_FILE_BYTES = 512 * 2**30
_MAX_RECORD_BYTES = 2**30
_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
# The header holds each of these fields for all signals before the next field.
_SIGNAL_FIELDS = {
    "label": 16, "transducer": 80, "unit": 8, "physical minimum": 8, "physical maximum": 8,
    "digital minimum": 8, "digital maximum": 8, "filters": 80, "samples per record": 8, "reserved": 32,
}  # fmt: skip
_RANGES = ("physical minimum", "physical maximum", "digital minimum", "digital maximum")


@dataclasses.dataclass(frozen=True)
class SignalHeader:
    label: str
    unit: str
    samples_per_record: int
    offset: int  # The signal's samples begin this many bytes into a data record.
    calibrated: bool


@dataclasses.dataclass(frozen=True)
class EdfHeader:
    path: Path
    raw: bytes  # The header's bytes for edfio, with the numbers spelt as the standard asks.
    sample_bytes: int
    records: int
    record_seconds: float
    record_bytes: int
    signals: tuple[SignalHeader, ...]
    annotations: tuple[SignalHeader, ...]
    discontinuous: bool
    start_time: str | None
    patient_id: str
    recording_id: str

    def for_records(self, count: int) -> bytes:
        """Returns this header's bytes for a file of `count` data records."""
        return self.raw[:236] + str(count).ljust(8).encode() + self.raw[244:]


def decode_field(field: bytes) -> str:
    """Decodes a text field. The standard asks for ASCII, but real files hold UTF-8 or Latin-1, and pad with NUL."""
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("latin-1").strip(" \0")


def read_header(path: Path) -> EdfHeader:
    """Reads and checks a file's header.

    Raises:
        UserError: If the file is empty, damaged, too large, or no EDF or BDF file.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        main = file.read(_BLOCK)
        is_bdf = main[:8] == b"\xffBIOSEMI"
        if len(main) < _BLOCK or not (is_bdf or decode_field(main[:8]) == "0"):
            raise UserError(f"{path} is {'empty' if not size else 'not an EDF or BDF file'}.")
        count = int(_number(path, "number of signals", main[252:256]))
        if not 0 < count <= MAX_CHANNELS:
            raise UserError(f"{path} claims {count} signals. It must have from 1 to {MAX_CHANNELS}.")
        rest = file.read(_BLOCK * count)
    header_bytes = _BLOCK * (count + 1)
    if size < header_bytes or _number(path, "header size", main[184:192]) != header_bytes:
        raise UserError(f"{path} is damaged: its header is not the {header_bytes} bytes of {count} signals.")

    fields = _split_signal_fields(rest, count)
    sample_bytes = 3 if is_bdf else 2
    signals = _signal_headers(path, fields, sample_bytes)
    ordinary = tuple(signal for signal in signals if signal.label not in _ANNOTATION_LABELS)
    if not ordinary:
        raise UserError(f"{path} holds annotations but no signal, as a hypnogram does. Open its recording instead.")
    seconds = _number(path, "record duration", main[244:252])
    if seconds <= 0:
        raise UserError(f"{path} is damaged: its data records last {seconds:g} s.")
    claimed_records = int(_number(path, "number of records", main[236:244].strip(b" \0") or b"-1"))
    record_bytes = sample_bytes * sum(signal.samples_per_record for signal in signals)
    return EdfHeader(
        path=path,
        raw=_standard_header(main, fields),
        sample_bytes=sample_bytes,
        records=_record_count(path, claimed_records, record_bytes, data_bytes=size - header_bytes),
        record_seconds=seconds,
        record_bytes=record_bytes,
        signals=ordinary,
        annotations=tuple(signal for signal in signals if signal.label in _ANNOTATION_LABELS),
        discontinuous=main[192:197] in (b"EDF+D", b"BDF+D"),
        start_time=_start_time(main[168:184]),
        patient_id=decode_field(main[8:88]),
        recording_id=decode_field(main[88:168]),
    )


def _split_signal_fields(data: bytes, num_signals: int) -> dict[str, list[bytes]]:
    """Splits the second part of the header into its fields, each with one value for each signal."""
    stream = io.BytesIO(data)
    return {name: [stream.read(width) for _ in range(num_signals)] for name, width in _SIGNAL_FIELDS.items()}


def _signal_headers(path: Path, fields: dict[str, list[bytes]], sample_bytes: int) -> list[SignalHeader]:
    signals = []
    offset = 0
    for index, label in enumerate(fields["label"]):
        samples = int(_number(path, "samples per record", fields["samples per record"][index]))
        if samples < 1:
            raise UserError(f"{path} is damaged: signal {index + 1} has {samples} samples per record.")
        signal = SignalHeader(
            label=decode_field(label),
            unit=decode_field(fields["unit"][index]),
            samples_per_record=samples,
            offset=offset,
            calibrated=_is_calibrated([fields[name][index] for name in _RANGES]),
        )
        signals.append(signal)
        offset += samples * sample_bytes
    return signals


def _standard_header(main: bytes, fields: dict[str, list[bytes]]) -> bytes:
    """Joins the header again, with its numbers and labels spelt as the standard asks."""
    fields = dict(fields)
    for name in (*_RANGES, "samples per record"):
        fields[name] = [_respelt(field) for field in fields[name]]
    fields["label"] = [field.replace(b"\0", b" ") for field in fields["label"]]
    main = main[:184] + _respelt(main[184:192]) + main[192:244] + _respelt(main[244:252]) + _respelt(main[252:])
    return main + b"".join(b"".join(values) for values in fields.values())


def _record_count(path: Path, claimed: int, record_bytes: int, data_bytes: int) -> int:
    """Returns how many data records to read, given the number that the header claims and the file's size."""
    if record_bytes > _MAX_RECORD_BYTES or claimed * record_bytes > _MAX_FILE_BYTES:
        raise UserError(
            f"{path} claims {max(claimed, 1) * record_bytes / 2**30:,.0f} GiB in data records of "
            f"{record_bytes:,} bytes. The limits are 512 GiB, and 1 GiB a record: its header is damaged."
        )
    present = data_bytes // record_bytes
    if not present:
        raise UserError(f"{path} is empty: it holds no whole data record.")
    if claimed <= 0:  # A recorder that was not shut down leaves -1 here.
        return present
    if claimed != present:
        warn(f"{path} claims {claimed} data records and holds {present}. The first {min(claimed, present)} are read.")
    return min(claimed, present)


@functools.lru_cache(maxsize=1024)
def _respelt(field: bytes) -> bytes:
    """Removes NUL padding, a decimal comma, and the ".0" after a whole number. The field keeps its width."""
    return re.sub(rb"(?<=\d)\.0*$", b"", field.strip(b" \0").replace(b",", b".")).ljust(len(field))


def _number(path: Path, name: str, field: bytes) -> float:
    with contextlib.suppress(ValueError):
        if abs(number := float(_respelt(field))) < 1e15:
            return number
    raise UserError(f"{path} is damaged: its {name} is '{decode_field(field)}', not a number.")


def _is_calibrated(ranges: list[bytes]) -> bool:
    """Returns whether a signal's physical and digital ranges are numbers that can scale it."""
    try:
        low, high = (float(_respelt(field)) for field in ranges[:2])
        return 0 < abs(high - low) < 1e30 and int(_respelt(ranges[2])) != int(_respelt(ranges[3]))
    except ValueError:
        return False


def _start_time(field: bytes) -> str | None:
    try:
        day, month, year, hour, minute, second = (
            int(number) for half in (field[:8], field[8:]) for number in re.findall(rb"\d+", half)
        )
        # The standard's two-digit years run from 1985 to 2084.
        return str(datetime.datetime(year + (1900 if year >= 85 else 2000), month, day, hour, minute, second))
    except ValueError:
        return None
