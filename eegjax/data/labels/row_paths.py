"""Matching a table's rows to recordings by their paths, however another system spells them."""

import collections
import re
import unicodedata
import urllib.parse
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.labels.tables import LabelTable, Row
from eegjax.errors import UserError, short_list, suggestion

Parts = tuple[str, ...]
_SUFFIX = re.compile(r"\.(edf|bdf|rec|txt|csv|tsv|asc|dat|vhdr|set|fif|fif\.gz|eeg|lay|data)$", re.IGNORECASE)


def match_rows(
    table: LabelTable, names: Sequence[str], if_unknown: str, root: Path | None = None
) -> dict[str, list[Row]]:
    """The rows of each of `names`, which are paths below `root` without a suffix.

    A row may give only the end of a path, or more folders above it, but never another folder.
    """
    matcher = _Matcher(table, names, root)
    matched: dict[str, list[Row]] = collections.defaultdict(list)
    for row in table.rows:
        where = f"{table.path}, line {row.line}" if row.line else str(table.path)
        found = matcher.candidates(row)
        if len(found) > 1:
            raise UserError(f"{where}: '{row.file}' could be any of {short_list(found)}. Give its folder too.")
        if not found:
            namesakes = matcher.namesakes(row)
            hint = f" {short_list(namesakes)} has that name, but another folder or subject." if namesakes else ""
            raise UserError(f"{where}: '{row.file}' {if_unknown}{hint or suggestion(_parts(row.file)[-1], names)}")
        for other in matched[found[0]][:1]:
            if not _overlap(_parts(other.file), _parts(row.file)) and _conflict(other, row, len(_parts(found[0]))):
                raise UserError(f"{where}: '{row.file}' and '{other.file}' would both be {found[0]}. Mend the paths.")
        matched[found[0]].append(row)
    return matched


class _Matcher:
    def __init__(self, table: LabelTable, names: Sequence[str], root: Path | None):
        self._by_stem = collections.defaultdict(list)
        for name in names:
            self._by_stem[_parts(name, is_stem=True)[-1]].append(name)
        self._root = _folded(root.absolute().name) if root else None
        self._beside_root = _folders_in(root.absolute().parent) if root else set()
        self._folders = {part for name in names for part in _parts(name, is_stem=True)[:-1]}
        self._subjects = {_folded(row.subject) for row in table.rows if row.subject}
        self._row_folders = {part for row in table.rows for part in _parts(row.file)[:-1]}

    def namesakes(self, row: Row) -> list[str]:
        return self._by_stem.get(_parts(row.file)[-1]) or self._by_stem.get(_parts(row.file, is_stem=True)[-1], [])

    def candidates(self, row: Row) -> list[str]:
        folders, subject = _parts(row.file)[:-1], _folded(row.subject or "")
        found = [name for name in self.namesakes(row) if self._fits(folders, subject, _parts(name)[:-1])]
        preferences = (
            lambda name: min(len(_parts(name)), len(folders) + 1),
            lambda name: len(_parts(name)) == len(folders) + 1 and bool(folders),
            lambda name: subject in _parts(name)[:-1],
            lambda name: name in row.file.replace("\\", "/") and "/" in name,
            lambda name: name.rpartition("/")[2] in row.file,
        )
        for preference in preferences:
            found = [name for name in found if preference(name) == max(map(preference, found))]
        return found

    def _fits(self, folders: Parts, subject: str, own: Parts) -> bool:
        if not _overlap(folders, own):
            return False
        if len(folders) > len(own):
            # The folder that the row puts above it is not its root. That is another system's, or another patient's.
            above = folders[-len(own) - 1]
            others = self._beside_root | self._folders
            return above == self._root or not (
                above in others or self._root in self._row_folders | self._subjects - {subject}
            )
        unnamed = set(own[: len(own) - len(folders)])
        return not subject or subject in own or not (unnamed and (unnamed & self._subjects or subject in self._folders))


def _conflict(first: Row, second: Row, depth: int) -> bool:
    """Whether two paths that end alike differ just above that end."""
    return _parts(first.file)[-depth - 1 :] != _parts(second.file)[-depth - 1 :]


def _overlap(first: Parts, second: Parts) -> bool:
    """Whether one is the end of the other."""
    return all(one == other for one, other in zip(reversed(first), reversed(second)))


def _parts(path: str, *, is_stem: bool = False) -> Parts:
    if path.lower().startswith("file:"):
        path = urllib.parse.unquote(path[5:])
    parts: list[str] = []
    for part in re.split(r"[\\/]+", _folded(path if is_stem else _SUFFIX.sub("", path))):
        if part == "..":
            del parts[-1:]
        elif part not in ("", ".", "~") and not re.fullmatch("[a-z]:", part):
            parts.append(part)
    # BIDS names a recording with and without its modality.
    return (*parts[:-1], re.sub("_i?eeg$", "", parts[-1])) if parts else ("",)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold().strip()


def _folders_in(folder: Path) -> set[str]:
    try:
        return {_folded(each.name) for each in folder.iterdir() if each.is_dir()}
    except OSError:
        return set()
