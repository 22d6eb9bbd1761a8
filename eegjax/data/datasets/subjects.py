"""Finding each recording's subject, and the predefined split (train, dev or eval) that it belongs to."""

import collections
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath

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


def part_of(name: str) -> str | None:
    return next((PARTS[folder] for folder in name.lower().split("/")[:-1] if folder in PARTS), None)


def find_subjects(names: Sequence[str], by_table: Mapping[str, str]) -> tuple[dict[str, str | None], list[str]]:
    """Returns the subject of each path, from the table, the file's name or its folder, and notes for the user."""
    neighbours = collections.defaultdict(set)
    for name, subject in by_table.items():
        neighbours[PurePosixPath(name).parent].add(subject)
    subjects: dict[str, str | None] = {}
    from_folders = set()
    for name in names:
        path = PurePosixPath(name)
        subjects[name] = by_table.get(name) or _from_name(path)
        if subjects[name] is None and len(path.parts) > 1:
            if by_table:
                subjects[name] = next(iter(neighbours[path.parent])) if len(neighbours[path.parent]) == 1 else None
            elif folder := _from_folder(path):
                subjects[name] = folder
                from_folders.add(folder)
    notes = (
        [f"Taken as subjects, from the names of folders: {short_list(sorted(from_folders))}."] if from_folders else []
    )
    spelling, spelling_notes = _one_spelling([subject for subject in subjects.values() if subject])
    return {name: subject and spelling[subject] for name, subject in subjects.items()}, notes + spelling_notes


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
    alike: dict[str, str] = {}
    for subject in first.values():
        other = alike.setdefault(re.sub(r"^sub|(?<!\d)0+(?=\d)", "", re.sub(r"[\W_]", "", subject.casefold())), subject)
        if other != subject:
            notes.append(f"The subjects '{other}' and '{subject}' are taken as two. If they are one, spell them alike.")
    return spelling, notes
