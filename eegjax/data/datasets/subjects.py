"""Finding each recording's subject, and the predefined split (train, dev or eval) that it belongs to."""

import collections
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from eegjax.data import bids
from eegjax.errors import short_list

PARTS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("dev", "dev_test", "val", "valid", "validation"), "dev"),
    **dict.fromkeys(("eval", "test", "testing", "evaluation"), "eval"),
}
# These folders sort recordings by something other than the person.
_NO_PERSON = re.compile(
    r"(non?[-_ ]?)?(seizures?|sz|(inter|pre|post)?[-_ ]?ictal|epilep\w+)|(ab)?normal|background|healthy"
    r"|controls?|patients|edfs?|eegs?|data|raw|recordings|files|exports?|fold[-_ ]?\d+|\d\d_tcp_\w+"
)
# The file names of TUH and of Siena begin with the subject.
_CORPUS_NAMES = (re.compile(r"([A-Za-z0-9]+)_s\d{3}_t\d{3}"), re.compile(r"(PN\d\d)-[\d.]+"))
SAME_PERSON = {"chb21": "chb01"}  # In CHB-MIT, chb21 is chb01, recorded again a year and a half later.


class Subjects(NamedTuple):
    of: dict[str, str | None]  # the subject of each path
    origins: dict[str, str]  # where each came from
    notes: list[str]


def part_of(name: str) -> str | None:
    return next((PARTS[folder] for folder in name.lower().split("/")[:-1] if folder in PARTS), None)


def find_subjects(names: Sequence[str], by_table: Mapping[str, str]) -> Subjects:
    """Finds each path's subject from the table, the file's name, the table's rows for its folder, or that folder."""
    named_in: dict[object, set[str]] = collections.defaultdict(set)
    for name, subject in by_table.items():
        path = PurePosixPath(name)
        named_in[path.parent].add(subject)
        named_in[_from_folder(path)].add(subject)

    def find(name: str) -> tuple[str | None, str]:
        path = PurePosixPath(name)
        if name in by_table:
            return by_table[name], "the label table"
        if subject := _from_name(path):
            return subject, "its name"
        folder = _from_folder(path)
        named = (len(path.parts) > 1 and named_in[path.parent]) or (folder and named_in[folder])
        if named:
            return (next(iter(named)), "the label table's rows for its folder") if len(named) == 1 else (None, "")
        return folder, "its folder" if folder else ""

    found = {name: find(name) for name in names}
    from_folders = sorted({subject or "" for subject, origin in found.values() if origin == "its folder"})
    notes = [f"Taken as subjects, from the names of folders: {short_list(from_folders)}."] if from_folders else []
    spelling, spelling_notes = _one_spelling([subject for subject, _ in found.values() if subject])
    return Subjects(
        of={name: subject and spelling[subject] for name, (subject, _) in found.items()},
        origins={name: origin for name, (_, origin) in found.items()},
        notes=notes + spelling_notes,
    )


def _from_name(path: PurePosixPath) -> str | None:
    matches = (pattern.fullmatch(path.name) for pattern in _CORPUS_NAMES)
    return bids.subject_of(path) or next((match[1] for match in matches if match), None)


def _from_folder(path: PurePosixPath) -> str | None:
    return next(
        (name for name in path.parts[:-1] if name.lower() not in PARTS and not _NO_PERSON.fullmatch(name.lower())), None
    )


def _one_spelling(subjects: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Maps each subject to one spelling. One person with two spellings would be on both sides of a split."""
    first: dict[str, str] = {}
    spelling = {
        name: first.setdefault(" ".join(unicodedata.normalize("NFKC", name).casefold().split()), name)
        for name in subjects
    }
    notes = [
        f"The subjects '{kept}' and '{name}' differ only in case or spacing, and are taken as one."
        for name, kept in spelling.items()
        if name != kept
    ]
    return spelling, notes
