"""Looking for the files beside a recording, without listing or parsing anything twice."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Folders:
    """Remembers listings and parsed sidecars while one data set is read, so that time grows with its size alone."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}

    def once(self, function: Callable[..., _Result], *arguments: Hashable) -> _Result:
        """Returns `function(*arguments)`, which is called only the first time."""
        key = (function, arguments)
        if key not in self._results:
            self._results[key] = function(*arguments)
        return self._results[key]

    def files(self, folder: Path) -> list[Path]:
        """Returns all that a folder holds, in sorted order."""
        return self.once(_listing, folder)

    def find(self, folder: Path, name: str) -> Path | None:
        """Returns the file of this name, in any case. The exact spelling is preferred."""
        exact = folder / name
        return exact if exact.exists() or exact.is_symlink() else self.once(self._by_name, folder).get(name.lower())

    def _by_name(self, folder: Path) -> dict[str, Path]:
        return {file.name.lower(): file for file in self.files(folder)}


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except PermissionError:  # A folder above the data may be closed to the user.
        return []
