"""Matching a table's rows to recordings by their paths, however another system spells those."""

import collections
import functools
import re
import unicodedata
import urllib.parse
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.labels.tables import LabelTable, Row
from eegjax.errors import short_list, suggestion

Parts = tuple[str, ...]
_MOST_SUGGESTIONS = 20  # Each one compares a name with all others.
_SUFFIX = re.compile(r"\.(edf|bdf|rec|txt|csv|tsv|asc|dat|vhdr|set|fif|fif\.gz|eeg|lay|data)$", re.IGNORECASE)


def match_rows(
    table: LabelTable, names: Sequence[str], if_unknown: str, root: Path | None = None
) -> tuple[dict[str, list[Row]], list[tuple[Row, str]]]:
    """Returns the rows of each of `names`, and the other rows, each with the reason why it matches none.

    `names` are paths below `root` without a suffix. A row may give only the end of a path, or more folders above it,
    but never a different folder. `if_unknown` ends the reason for a row whose file is not there.
    """
    matcher = _Matcher(table, names, root)
    matched: dict[str, list[Row]] = {}
    unmatched = []
    for row in table.rows:
        found = matcher.candidates(row.file, row.subject or "")
        first = matched[found[0]][0] if found and found[0] in matched else row
        if len(found) > 1:
            unmatched.append((row, f"'{row.file}' could be any of {short_list(found)}. Give its folder too."))
        elif not found:
            namesakes = matcher.namesakes(row.file)
            hint = f" {short_list(namesakes)} has that name, but another folder or subject." if namesakes else ""
            if not hint and len(unmatched) < _MOST_SUGGESTIONS:
                hint = suggestion(_path_parts(row.file)[-1], (name.rpartition("/")[2] for name in names))
            unmatched.append((row, f"'{row.file}' {if_unknown}{hint}"))
        elif _conflict(first, row, len(_path_parts(found[0]))):
            unmatched.append((row, f"'{row.file}' and '{first.file}' would both be {found[0]}. Mend the paths."))
        else:
            matched.setdefault(found[0], []).append(row)
    return matched, unmatched


class _Matcher:
    """Finds the recordings that a row's path could mean."""

    def __init__(self, table: LabelTable, names: Sequence[str], root: Path | None):
        self._by_stem = collections.defaultdict(list)
        self._by_folder = collections.defaultdict(list)
        for name in names:
            *folders, stem = _path_parts(name, is_stem=True)
            self._by_stem[stem].append(name)
            for folder in set(folders):
                self._by_folder[folder, stem].append(name)
        self._root = _normalize(root.absolute().name) if root else None
        self._beside_root = _folders_in(root.absolute().parent) if root else set()
        self._folders = {part for name in names for part in _path_parts(name, is_stem=True)[:-1]}
        self._subjects = {_normalize(row.subject) for row in table.rows if row.subject}
        self._row_folders = {part for row in table.rows for part in _path_parts(row.file)[:-1]}

    def namesakes(self, file: str) -> list[str]:
        """Returns the recordings that have a path's file name, in any folder."""
        return self._by_stem.get(_path_parts(file)[-1]) or self._by_stem.get(_path_parts(file, is_stem=True)[-1], [])

    def candidates(self, file: str, subject: str) -> list[str]:
        """Returns the recordings that agree best with a row's folders, subject and spelling."""
        *folders, stem = _path_parts(file)
        subject = _normalize(subject)
        # Many folders may each hold a file of one name. Those in a folder that the row names are tried first.
        for names in (self._by_folder.get((folders[-1] if folders else subject, stem), []), self.namesakes(file)):
            if found := [
                name for name in names if self._folders_agree(tuple(folders), subject, _path_parts(name)[:-1])
            ]:
                break
        preferences = (
            lambda name: min(len(_path_parts(name)), len(folders) + 1),
            lambda name: len(_path_parts(name)) == len(folders) + 1 and bool(folders),
            lambda name: subject in _path_parts(name)[:-1],
            lambda name: name in file.replace("\\", "/") and "/" in name,
            lambda name: name.rpartition("/")[2] in file,
        )
        for preference in preferences:
            best = max(map(preference, found), default=None)
            found = [name for name in found if preference(name) == best]
        return found

    def _folders_agree(self, folders: Parts, subject: str, own: Parts) -> bool:
        if not _one_ends_the_other(folders, own):
            return False
        if len(folders) > len(own):
            # The row's path has a folder above the recording's. That is fine if it is the root, or a folder of another
            # machine. It is not fine if it is another patient's folder.
            above = folders[-len(own) - 1]
            is_known = above in self._beside_root or above in self._folders
            root_is_a_patient = self._root in self._row_folders or (
                self._root in self._subjects and self._root != subject
            )
            return above == self._root or not (is_known or root_is_a_patient)
        unnamed = set(own[: len(own) - len(folders)])
        return not subject or subject in own or not (unnamed and (unnamed & self._subjects or subject in self._folders))


def _conflict(first: Row, second: Row, depth: int) -> bool:
    """Returns whether two paths that end alike differ in the folder just above their last `depth` parts."""
    one, other = _path_parts(first.file), _path_parts(second.file)
    return not _one_ends_the_other(one, other) and one[-depth - 1 :] != other[-depth - 1 :]


def _one_ends_the_other(first: Parts, second: Parts) -> bool:
    """Returns whether one sequence of folders is the end of the other."""
    return all(one == other for one, other in zip(reversed(first), reversed(second)))


@functools.lru_cache(maxsize=2**14)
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
