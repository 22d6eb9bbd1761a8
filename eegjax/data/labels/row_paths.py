"""Matching a table's rows to recordings by their paths, however another system spells those."""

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
    """Returns the rows of each of `names`, which are paths below `root` without a suffix.

    A row may give only the end of a path, or more folders above it, but never a different folder. `if_unknown` ends the
    error message for a row that matches nothing.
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
            raise UserError(f"{where}: '{row.file}' {if_unknown}{hint or suggestion(_path_parts(row.file)[-1], names)}")
        for other in matched[found[0]][:1]:
            if not _one_ends_the_other(_path_parts(other.file), _path_parts(row.file)) and _conflict(
                other, row, len(_path_parts(found[0]))
            ):
                raise UserError(f"{where}: '{row.file}' and '{other.file}' would both be {found[0]}. Mend the paths.")
        matched[found[0]].append(row)
    return matched


class _Matcher:
    """Finds the recordings that a row's path could mean."""

    def __init__(self, table: LabelTable, names: Sequence[str], root: Path | None):
        self._by_stem = collections.defaultdict(list)
        for name in names:
            self._by_stem[_path_parts(name, is_stem=True)[-1]].append(name)
        self._root = _normalize(root.absolute().name) if root else None
        self._beside_root = _folders_in(root.absolute().parent) if root else set()
        self._folders = {part for name in names for part in _path_parts(name, is_stem=True)[:-1]}
        self._subjects = {_normalize(row.subject) for row in table.rows if row.subject}
        self._row_folders = {part for row in table.rows for part in _path_parts(row.file)[:-1]}

    def namesakes(self, row: Row) -> list[str]:
        """Returns the recordings that have the row's file name, in any folder."""
        return self._by_stem.get(_path_parts(row.file)[-1]) or self._by_stem.get(
            _path_parts(row.file, is_stem=True)[-1], []
        )

    def candidates(self, row: Row) -> list[str]:
        """Returns the recordings that agree best with the row's folders, subject and spelling."""
        folders, subject = _path_parts(row.file)[:-1], _normalize(row.subject or "")
        found = [name for name in self.namesakes(row) if self._folders_agree(folders, subject, _path_parts(name)[:-1])]
        preferences = (
            lambda name: min(len(_path_parts(name)), len(folders) + 1),
            lambda name: len(_path_parts(name)) == len(folders) + 1 and bool(folders),
            lambda name: subject in _path_parts(name)[:-1],
            lambda name: name in row.file.replace("\\", "/") and "/" in name,
            lambda name: name.rpartition("/")[2] in row.file,
        )
        for preference in preferences:
            found = [name for name in found if preference(name) == max(map(preference, found))]
        return found

    def _folders_agree(self, folders: Parts, subject: str, own: Parts) -> bool:
        if not _one_ends_the_other(folders, own):
            return False
        if len(folders) > len(own):
            # The row's path has a folder above the recording's. That is fine if it is the root, or a folder of another
            # machine. It is not fine if it is another patient's folder.
            above = folders[-len(own) - 1]
            others = self._beside_root | self._folders
            return above == self._root or not (
                above in others or self._root in self._row_folders | self._subjects - {subject}
            )
        unnamed = set(own[: len(own) - len(folders)])
        return not subject or subject in own or not (unnamed and (unnamed & self._subjects or subject in self._folders))


def _conflict(first: Row, second: Row, depth: int) -> bool:
    """Returns whether two paths that end alike differ in the folder just above their last `depth` parts."""
    return _path_parts(first.file)[-depth - 1 :] != _path_parts(second.file)[-depth - 1 :]


def _one_ends_the_other(first: Parts, second: Parts) -> bool:
    """Returns whether one sequence of folders is the end of the other."""
    return all(one == other for one, other in zip(reversed(first), reversed(second)))


def _path_parts(path: str, *, is_stem: bool = False) -> Parts:
    """Splits a path or file URL from any system into normalised parts, without its suffix."""
    if path.lower().startswith("file:"):
        path = urllib.parse.unquote(path[5:])
    parts: list[str] = []
    for part in re.split(r"[\\/]+", _normalize(path if is_stem else _SUFFIX.sub("", path))):
        if part == "..":
            del parts[-1:]
        elif part not in ("", ".", "~") and not re.fullmatch("[a-z]:", part):
            parts.append(part)
    # BIDS names a recording with and without its modality.
    return (*parts[:-1], re.sub("_i?eeg$", "", parts[-1])) if parts else ("",)


def _normalize(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def _folders_in(folder: Path) -> set[str]:
    try:
        return {_normalize(each.name) for each in folder.iterdir() if each.is_dir()}
    except OSError:
        return set()
