"""The `chbNN-summary.txt` files of CHB-MIT."""

import re
from pathlib import Path

from eegjax.data.events import Event
from eegjax.data.folders import Folders
from eegjax.data.labels.marks import Labels
from eegjax.data.text import parse_seconds, read_text
from eegjax.errors import UserError, short_list

_LINE = re.compile(r"\s*(File Name|Number of Seizures in File|Seizure\s*\d*\s*(?:Start|End) Time)\s*:(.*)", re.I)


def parse_summary(path: Path) -> dict[str, list[Event]]:
    """Returns the seizures of each file in a summary.

    Starts and ends are paired by position, since some are misnumbered.
    """
    blocks: dict[str, dict[str, list[float]]] = {}
    block = None
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (match := _LINE.match(line)):
            continue
        key, value = match[1].lower(), match[2].strip()
        if key == "file name":
            block = blocks[value.lower()] = {"count": [], "start": [], "end": []}
            continue
        if block is None:
            raise UserError(f"{path}, line {number} comes before any 'File Name:'.")
        try:
            block["count" if key.startswith("number") else key.split()[-2]].append(parse_seconds(value))
        except (ValueError, KeyError):
            raise UserError(f"{path}, line {number}: '{value}' is not a number.") from None
    if not blocks:
        raise UserError(f"{path} lists no file, so it is not a CHB-MIT summary.")
    for name, block in blocks.items():
        if not block["count"] == [len(block["start"])] == [len(block["end"])]:
            raise UserError(
                f"{path}: {name} declares {short_list(f'{n:g}' for n in block['count']) or 'no number of'} seizures, "
                f"and lists {len(block['start'])} starts and {len(block['end'])} ends."
            )
    return {name: [Event(a, b - a) for a, b in zip(block["start"], block["end"])] for name, block in blocks.items()}


def labels_beside(recording: Path, folders: Folders) -> Labels | None:
    summary = recording.with_name(f"{recording.name[:5]}-summary.txt")
    if not summary.is_file():
        return None
    return Labels.of(folders.once(parse_summary, summary).get(recording.name.lower(), []), summary.name)
