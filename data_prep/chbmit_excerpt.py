"""Builds the CHB-MIT excerpt, on which the manual's CHB-MIT figures were measured.

    git clone https://github.com/ocakgun/low-power-epilepsy-detection CHECKOUT
    git -C CHECKOUT checkout d1b68b8c859204804f28838fe54bc032326f43ce
    python data_prep/chbmit_excerpt.py CHECKOUT --out=excerpt.h5

That repository holds crops of CHB-MIT. chbmit_excerpt_spans.csv lists the seconds of each crop that are joined into
each record, with a checksum of their samples.
"""

import argparse
import csv
import datetime
import hashlib
import itertools
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np

from eegjax import UserError, cli

COMMIT = "d1b68b8c859204804f28838fe54bc032326f43ce"
SPANS_FILE = Path(__file__).with_name("chbmit_excerpt_spans.csv")
FS = 256
_PLACEHOLDER_CHANNELS = ("-", ".", "")


class Span(NamedTuple):
    """Some seconds of one source file, which are all seizure or all background."""

    case: str
    record: str
    record_start: datetime.datetime
    file: str
    start: int
    stop: int
    is_seizure: bool
    checksum: str


def read_spans() -> list[Span]:
    with SPANS_FILE.open(encoding="utf-8", newline="") as file:
        return [
            Span(
                case=row["case"],
                record=row["record"],
                record_start=datetime.datetime.fromisoformat(row["record_start"]),
                file=row["file"],
                start=int(row["start_s"]),
                stop=int(row["stop_s"]),
                is_seizure=row["label"] == "seizure",
                checksum=row["checksum"],
            )
            for row in csv.DictReader(file)
        ]


def read_signals(path: Path) -> list[edfio.EdfSignal]:
    """Returns a file's signals, without the placeholders that CHB-MIT has between groups of channels."""
    return [signal for signal in edfio.read_edf(path).signals if signal.label not in _PLACEHOLDER_CHANNELS]


def checksum(signals: Sequence[edfio.EdfSignal], start: int, stop: int) -> str:
    """Hashes the channel names, the calibration, and the samples from `start` to `stop` seconds."""
    digest = hashlib.sha256()
    for signal in signals:
        header = (signal.label, signal.physical_dimension, *signal.physical_range, *signal.digital_range)
        digest.update(repr(header).encode())
        digest.update(signal.digital[start * FS : stop * FS].astype("<i2").tobytes())
    return digest.hexdigest()[:16]


def check_sources(checkout: Path, spans: Sequence[Span]) -> None:
    """Raises an error that names every source file that is missing or has changed."""
    faults = []
    for span in spans:
        if not (checkout / span.file).is_file():
            faults.append(f"{span.file} is missing.")
        elif not _is_unchanged(checkout / span.file, span):
            faults.append(f"{span.file} has changed.")
    if faults:
        advice = f"{checkout} must be a checkout of commit {COMMIT}. --records builds a part of the excerpt."
        raise UserError("\n".join([*faults, advice]))


def _is_unchanged(path: Path, span: Span) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return checksum(read_signals(path), span.start, span.stop) == span.checksum
    except Exception:  # edfio raises errors of many kinds for a damaged file.
        return False


def write_folder(checkout: Path, spans: Sequence[Span], folder: Path) -> None:
    """Writes the records and their summaries in CHB-MIT's own layout."""
    for case, spans_of_case in itertools.groupby(spans, key=lambda span: span.case):
        (folder / case).mkdir()
        summary = []
        for record, group in itertools.groupby(spans_of_case, key=lambda span: span.record):
            spans_of_record = list(group)
            _joined(checkout, spans_of_record).write(folder / case / f"{record}.edf")
            summary += _summary_lines(spans_of_record)
        (folder / case / f"{case}-summary.txt").write_text("\n".join(summary), encoding="ascii")


def _joined(checkout: Path, spans: Sequence[Span]) -> edfio.Edf:
    files = [read_signals(checkout / span.file) for span in spans]
    signals = []
    for parts in zip(*files, strict=True):
        samples = [part.digital[span.start * FS : span.stop * FS] for part, span in zip(parts, spans)]
        first = parts[0]
        signals.append(
            edfio.EdfSignal.from_digital(
                np.concatenate(samples),
                FS,
                label=first.label,
                physical_dimension=first.physical_dimension,
                physical_range=first.physical_range,
                digital_range=first.digital_range,
            )
        )
    start = spans[0].record_start
    return edfio.Edf(signals, recording=edfio.Recording(startdate=start.date()), starttime=start.time())


def _summary_lines(spans: Sequence[Span]) -> list[str]:
    lines = [
        f"File Name: {spans[0].record}.edf",
        f"Number of Seizures in File: {sum(span.is_seizure for span in spans)}",
    ]
    onset = 0
    for span in spans:
        offset = onset + span.stop - span.start
        if span.is_seizure:
            lines += [f"Seizure Start Time: {onset} seconds", f"Seizure End Time: {offset} seconds"]
        onset = offset
    return [*lines, ""]


def main(words: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="a checkout of the repository")
    parser.add_argument("--out", required=True, help="the store to write")
    parser.add_argument("--channels", default="chbmit23", help="the montage; only bipolar18 keeps all 78 records")
    parser.add_argument("--records", help="build only these records, such as chb01_03,chb01_04")
    parser.add_argument("--overwrite", action="store_true", help="replace a store that holds other data")
    arguments = parser.parse_args(words)

    spans = read_spans()
    if arguments.records:
        wanted = set(arguments.records.split(","))
        if unknown := wanted - {span.record for span in spans}:
            parser.error(f"The excerpt has no record {', '.join(sorted(unknown))}.")
        spans = [span for span in spans if span.record in wanted]
    try:
        check_sources(arguments.checkout, spans)
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    with tempfile.TemporaryDirectory() as folder:
        write_folder(arguments.checkout, spans, Path(folder))
        flags = [f"--out={arguments.out}", f"--channels={arguments.channels}"]
        if arguments.overwrite:
            flags.append("--overwrite")
        return cli.main(["prepare", "chbmit", folder, *flags])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
