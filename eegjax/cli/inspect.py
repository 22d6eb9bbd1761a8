"""The `eegjax inspect` command."""

import argparse
import collections
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eegjax.cli.console import say, show
from eegjax.data.channels import MONTAGES
from eegjax.data.datasets import catalog
from eegjax.data.datasets.folder import read_folder
from eegjax.data.datasets.listing import find_table
from eegjax.data.store import Dataset, open_store
from eegjax.errors import UserError, count_of, short_list, warn
from eegjax.files import to_json_types
from eegjax.reporting.table import MISSING, Table

_RECORD_FIELDS = ("name", "subject", "label", "duration", "gaps", "origin", "passed_over", "part")


def main(arguments: argparse.Namespace) -> int:
    description = describe(_open(arguments.path, arguments.fs, arguments.labels, arguments.seizure_labels))
    if arguments.json:
        print(json.dumps(to_json_types(description), indent=1))
        return 0
    say("\n".join(summary_lines(description)))
    for table in _tables(description["records"]):
        show(table)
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


def _tables(records: Sequence[dict[str, Any]]) -> list[Table]:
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
        Table("Seizures", ["record", "subject", "onset, s", "duration, s", "type", "from"], seizures),
        Table("Passed over, as no seizure", ["record", "texts", "from"], others),
    ]
    return [table for table in tables if table.rows]


def _open(path: Path, fs: float | None, labels: Path | None, seizure_labels: Sequence[str]) -> Dataset:
    if catalog.is_store(path):
        if fs or labels or seizure_labels:
            raise UserError(
                f"{path} is a store, whose rate and labels are fixed. Leave out --fs, --labels and --seizure_labels."
            )
        return open_store(path)
    is_file = not path.is_dir() and path.suffix.lower() != ".zip"
    kind = "folder" if is_file or fs or labels or seizure_labels else catalog.raw_kind(path)
    if kind != "folder":
        return catalog.read_raw(path, kind, montage=MONTAGES["bipolar18"])
    settings: dict[str, Any] = {"labels": labels, "fs": fs, "seizure_labels": seizure_labels, "need_seizures": False}
    try:
        dataset = read_folder(path, **settings)
    except UserError as error:
        if not is_file or labels or not path.exists() or not find_table(path.parent):
            raise
        # A fault in the folder's table must not keep one from looking at a file.
        dataset = read_folder(path, **settings, use_table=False)
        warn(f"The table beside {path.name} is not used: {error}")
    if not is_file:
        return dataset
    return dataclasses.replace(dataset, title=f"SIMULATED {path.name}" if dataset.simulated else path.name)
