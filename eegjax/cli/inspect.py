"""The `eegjax inspect` command."""

import argparse
import collections
import dataclasses
import json
import shlex
from collections.abc import Sequence
from typing import Any

from eegjax.cli.console import say, show
from eegjax.data.channels import channel_names
from eegjax.data.datasets import catalog, findings
from eegjax.data.datasets.assembly import Assembly
from eegjax.data.datasets.folder import open_folder
from eegjax.data.datasets.listing import find_table
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.manifest import YES, AnyRow, questions
from eegjax.data.manifest_tables import edited_tables, write_manifest
from eegjax.data.store import Dataset, open_store
from eegjax.errors import UserError, count_of, short_list, warn
from eegjax.files import to_json_types
from eegjax.reporting.table import MISSING, Table

_RECORD_FIELDS = ("name", "subject", "label", "duration", "gaps", "origin", "passed_over", "part")
_REMARKS = {"flat": "flat_channels", "bad": "bad_channels", "lacks": "lacks"}
_MAX_CLIPS_SHOWN = 50  # Data with one label for each record often has hundreds, and `--json` lists them all.


def main(arguments: argparse.Namespace) -> int:
    assembly = _open_folder(arguments) if _is_read_by_manifest(arguments) else None
    if assembly:
        closing_lines = _write_manifest(assembly, arguments) if arguments.manifest else []
        description = _describe_folder(assembly, arguments)
    else:
        closing_lines = []
        description = _describe_with_measures(_open_dataset(arguments))
    if arguments.json:
        print(json.dumps(to_json_types(description), indent=1))
        return 0
    say("\n".join(summary_lines(description)))
    for table in _tables(description["records"], description["left_out"]):
        show(table)
    if assembly and (undecided := assembly.manifest.undecided()):
        remedy = "" if arguments.manifest else " --manifest=DIR writes the tables in which you decide."
        say(f"\n{questions(undecided)}\nThey are not counted above, and `prepare` stops at them.{remedy}")
    if closing_lines:
        say("\n".join(["", *closing_lines]))
    return 0


def describe(dataset: Dataset) -> dict[str, Any]:
    records = [
        {
            **{name: getattr(record, name) for name in _RECORD_FIELDS},
            "events": [
                {**event._asdict(), **({"label": event.label} if event.label else {})} for event in record.events
            ],
        }
        for record in dataset.records
    ]
    return {
        **{name: getattr(dataset, name) for name in ("title", "simulated", "channels", "fs", "notes")},
        "duration": sum(record.duration for record in dataset.records),
        "seizures": sum(len(record.events) for record in dataset.records),
        "records": records,
    }


def summary_lines(description: dict[str, Any]) -> list[str]:
    records, seconds = description["records"], description["duration"]
    subjects = {record["subject"] for record in records} - {None}
    whose = f" of {count_of(len(subjects), 'subject')}" if subjects else ""
    length = f"{seconds / 3600:.2f} h" if seconds >= 3600 else f"{seconds:.1f} s"
    labels = collections.Counter(record["label"] for record in records if record["label"])
    parts = collections.Counter(record["part"] for record in records if record["part"])
    ictal = sum(event["duration"] for record in records for event in record["events"])
    lines = [
        f"{description['title']}: {count_of(len(records), 'record')}{whose}, {length} at {description['fs']:g} Hz",
        f"{count_of(len(description['channels']), 'channel')}: {', '.join(description['channels'])}",
        ", ".join(f"{count} of {label}" for label, count in labels.items())
        or f"{count_of(description['seizures'], 'seizure')}, {ictal:,.0f} s in all",
    ]
    types = collections.Counter(event["label"] for record in records for event in record["events"] if "label" in event)
    if types:
        lines.append(f"Seizure types: {', '.join(f'{count} {name}' for name, count in types.most_common())}")
    if parts:
        lines.append(f"Records for split.scheme=predefined: {', '.join(f'{n} {part}' for part, n in parts.items())}")
    return [*lines, *description["notes"]]


def _tables(records: Sequence[dict[str, Any]], left_out: Sequence[dict[str, Any]]) -> list[Table]:
    recordings = [
        [
            record["name"],
            record["subject"] or MISSING,
            record["start"] or MISSING,
            f"{record['duration']:g}",
            f"{record['fs']:g}",
            f"{record['amplitude']:.3g}" if record["amplitude"] < 999 else f"{record['amplitude']:.0f}",
            record["label"] or str(len(record["events"])),
            "; ".join(f"{word} {short_list(record[key], 4)}" for word, key in _REMARKS.items() if record[key]),
        ]
        for record in records
    ]
    is_clips = records[0]["label"] is not None
    headings = [
        "record",
        "subject",
        "start",
        "length, s",
        "Hz",
        "sd, µV",
        "label" if is_clips else "seizures",
        "channels",
    ]
    num_shown = _MAX_CLIPS_SHOWN if is_clips else len(recordings)
    rest = f"There are {len(recordings) - num_shown} more, which --json lists." if len(recordings) > num_shown else ""
    seizures = [
        [
            record["name"],
            record["subject"] or "",
            f"{event['onset']:g}",
            f"{event['duration']:g}",
            event.get("label", MISSING),
            record["origin"] or MISSING,
        ]
        for record in records
        for event in record["events"]
    ]
    others = [
        [record["name"], short_list(record["passed_over"], 12), record["origin"]]
        for record in records
        if record["passed_over"]
    ]
    tables = [
        Table("Recordings", headings, recordings[:num_shown], rest),
        Table("Recordings that are not read", ["file", "use", "why"], [list(row.values()) for row in left_out]),
        Table("Seizures", ["record", "subject", "onset, s", "duration, s", "type", "from"], seizures),
        Table("Passed over, as no seizure", ["record", "texts", "from"], others),
    ]
    return [table for table in tables if table.rows]


def _describe_with_measures(dataset: Dataset, measures: Sequence[findings.Measure] = ()) -> dict[str, Any]:
    """Adds to `describe` what a look at the signal shows. Without `measures`, it takes them, and adds notes."""
    description = describe(dataset)
    if not measures:
        measures = [findings.measure(record) for record in dataset.records]
        found = findings.about_recordings(dataset.records, measures) if dataset.continuous else []
        description["notes"] = list(dict.fromkeys([*dataset.notes, *found]))
    for entry, record, measure in zip(description["records"], dataset.records, measures):
        entry.update(start=record.start_time if record.clock else None, fs=record.fs, amplitude=measure.amplitude)
        entry.update(flat_channels=measure.flat, bad_channels=(), lacks=())
    return {**description, "left_out": [], "undecided": []}


def _describe_folder(assembly: Assembly, arguments: argparse.Namespace) -> dict[str, Any]:
    dataset = assembly.dataset(arguments.fs)
    if not arguments.path.is_dir():
        dataset = dataclasses.replace(dataset, title=f"{'SIMULATED ' * dataset.simulated}{arguments.path.name}")
    file_of = {assembly.raw.record_name(file): file for file in assembly.files}
    files = [file_of[record.name] for record in dataset.records]
    description = _describe_with_measures(dataset, [assembly.measures[file] for file in files])
    for entry, file in zip(description["records"], files):
        row = assembly.rows[file]
        entry.update(file=file, start=row.start, fs=assembly.files[file].whole.fs)
        entry.update(bad_channels=row.bad_channels, lacks=assembly.lacking[file])
    description["left_out"] = [
        {"file": row.file, "use": row.use, "why": row.note} for row in assembly.manifest.recordings if row.use != YES
    ]
    description["undecided"] = [_undecided_entry(row) for row in assembly.manifest.undecided()]
    return description


def _undecided_entry(row: AnyRow) -> dict[str, str]:
    return {"row": row.title, "from": row.origin, "why": row.note}


def _is_read_by_manifest(arguments: argparse.Namespace) -> bool:
    """Returns False for a store, and for a public data set whose own reader needs no flags."""
    path = arguments.path
    flags = [f"--{flag}" for flag in ("fs", "labels", "seizure_labels", "manifest") if getattr(arguments, flag)]
    if catalog.is_store(path):
        if flags or arguments.channels:
            raise UserError(
                f"{path} is a store, whose content is fixed. Leave out {short_list(flags or ['--channels'])}."
            )
        return False
    is_file = not path.is_dir() and path.suffix.lower() != ".zip"
    return bool(is_file or flags) or catalog.raw_kind(path) == "folder"


def _open_dataset(arguments: argparse.Namespace) -> Dataset:
    path = arguments.path
    if catalog.is_store(path):
        return open_store(path)
    channels = channel_names(arguments.channels) if arguments.channels else ()
    return catalog.read_raw(
        path, catalog.raw_kind(path), montage=channels or channel_names("bipolar18"), channels=channels
    )


def _open_folder(arguments: argparse.Namespace) -> Assembly:
    path, manifest = arguments.path, arguments.manifest
    if manifest and manifest.resolve() == (path if path.is_dir() else path.parent).resolve():
        raise UserError(f"--manifest needs a folder of its own, such as {manifest / 'manifest'}.")
    vocabulary = Vocabulary.of(arguments.seizure_labels)
    settings = {"labels": arguments.labels, "channels": arguments.channels, "fs": arguments.fs}
    if manifest and edited_tables(manifest):
        if arguments.labels or arguments.seizure_labels:
            raise UserError(f"{manifest} holds a manifest that you have edited. Choose another folder for a new one.")
        return open_folder(path, vocabulary, manifest=manifest, **settings)
    try:
        return open_folder(path, vocabulary, **settings)
    except UserError as error:
        if path.is_dir() or arguments.labels or not path.exists() or not find_table(path.parent):
            raise
        # A fault in the folder's table must not keep one from looking at a file.
        assembly = open_folder(path, vocabulary, use_table=False, **settings)
        warn(f"The table beside {path.name} is not used: {error}")
        return assembly


def _write_manifest(assembly: Assembly, arguments: argparse.Namespace) -> list[str]:
    """Writes the manifest unless the user has edited it, and returns lines that say which, and how to go on."""
    folder = arguments.manifest
    if edited := edited_tables(folder):
        done = f"You have edited {short_list(edited)} in {folder}, so that manifest was read, and is not overwritten."
    else:
        write_manifest(folder, assembly.described())
        done = f"Wrote recordings.tsv, channels.tsv and seizures.tsv in {folder}. Correct them in any spreadsheet."
    words = ["eegjax", "prepare", "edf", str(arguments.path), f"--manifest={folder}"]
    words += [f"--{flag}={value}" for flag in ("channels", "fs") if (value := getattr(arguments, flag))]
    return [done, f"Then run: {shlex.join(words)} --out=FILE.h5"]
