"""CHB-MIT (Guttag 2010, PhysioNet, doi:10.13026/C2K01R) from a folder laid out as PhysioNet's is."""

import dataclasses
import statistics
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.channels import MissingChannelsError
from eegjax.data.datasets.assembly import left_out_note
from eegjax.data.datasets.listing import binary_recordings
from eegjax.data.datasets.subjects import SAME_PERSON
from eegjax.data.events import checked_events
from eegjax.data.formats.signal_files import OpenedFile
from eegjax.data.labels.chbmit_summaries import parse_summary
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.data.timeline import with_seizures
from eegjax.errors import UserError, count_of, short_list

FS = 256.0
CASES = tuple(f"chb{number:02d}" for number in range(1, 25))
_RECORDS = 686
_LEAST_MEDIAN_SECONDS = 900  # The real records last an hour or more, with few exceptions.


def read_chbmit(folder: Path, channels: Sequence[str], cases: Sequence[str] = ()) -> Dataset:
    """Reads the records in a CHB-MIT folder. Seizures come from the summaries, and not from the set's other lists."""
    summaries = {path.name.removesuffix("-summary.txt"): path for path in sorted(folder.rglob("chb*-summary.txt"))}
    if not summaries:
        raise UserError(f"{folder} holds no chbNN-summary.txt, so it is not a CHB-MIT folder.")
    unsummarised = {
        file.parent.name for file in binary_recordings(folder) if file.parent.name in CASES
    } - summaries.keys()
    if missing := sorted({*cases} - summaries.keys() if cases else unsummarised):
        raise UserError(f"{folder} has no summary for {short_list(missing)}, so the seizures there are unknown.")
    records, left_out, events, notes, num_files = [], [], {}, [], 0
    for case in cases or summaries:
        seizures = parse_summary(summaries[case])
        files = {
            file.name.lower(): file
            for file in binary_recordings(summaries[case].parent)
            if file.name.lower().startswith(case)
        }
        num_files += len(files)
        if absent := [name for name in seizures if name not in files]:
            num_seizures = sum(len(seizures[name]) for name in absent)
            lacking = f"{count_of(len(absent), 'record')} with {count_of(num_seizures, 'seizure')}"
            notes.append(f"{case}: {lacking} not on disk ({short_list(absent, 3)}).")
        for name, file in files.items():
            opened = OpenedFile(file)
            events[file.stem] = checked_events(file.stem, seizures.get(name, []), opened.whole.duration)
            try:
                records.append(_of_case(opened.source(channels, FS), case, summaries[case]))
            except MissingChannelsError as error:
                notes.append(left_out_note(file.stem, f"it lacks {short_list(error.missing)}", events[file.stem]))
                left_out.append(_of_case(opened.whole, case, summaries[case]))
    records = with_seizures(records, left_out, events)
    if not records:
        raise UserError(f"{folder} has no usable record. {' '.join(notes[:2])}")
    simulated = any(record.simulated for record in records)
    return Dataset(
        "chbmit", "SIMULATED CHB-MIT" if simulated else _title(records, num_files), records, simulated, notes
    )


def _of_case(source: Source, case: str, summary: Path) -> Source:
    # Each case has made-up dates of its own, which put chb21 before the earlier chb01.
    clock = source.clock and case
    return dataclasses.replace(source, subject=SAME_PERSON.get(case, case), clock=clock, origin=summary.name)


def _title(records: Sequence[Source], num_files: int) -> str:
    if statistics.median(record.duration for record in records) < _LEAST_MEDIAN_SECONDS:
        return "CHB-MIT excerpt"
    return "CHB-MIT" if num_files == _RECORDS else f"part of CHB-MIT ({num_files} of {_RECORDS} records)"


def with_cases(dataset: Dataset, cases: Sequence[str], *, as_subjects: bool) -> Dataset:
    """Keeps only the given cases.

    With `as_subjects`, chb21 and chb01 count as two people. That is sound only if each subject has its own model.
    """
    records = [record for record in dataset.records if record.name[:5] in cases]
    if not records:
        raise UserError(f"{dataset.title} has none of data.cases ({short_list(cases)}).")
    if as_subjects:
        records = [dataclasses.replace(record, subject=record.name[:5]) for record in records]
    absent = sorted(set(cases) - {record.name[:5] for record in records})
    notes = [f"Of data.cases, {dataset.title} lacks {short_list(absent, 24)}."] if absent else []
    return dataclasses.replace(dataset, records=records, notes=[*dataset.notes, *notes])
