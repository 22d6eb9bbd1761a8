"""The record of a part's code: its fingerprint and a copy of its files, and loading it again from those."""

import contextlib
import dataclasses
import functools
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from eegjax.errors import UserError, warn
from eegjax.files import atomic
from eegjax.usercode.extraction import ENTRY, excerpt, functions_of
from eegjax.usercode.fingerprints import PYTHON, fingerprint
from eegjax.usercode.imports import import_object
from eegjax.usercode.loader import OwnFile, Space, text_of
from eegjax.usercode.names import PRIVATE_PACKAGE, home_of, is_own_module, public_name

_EXCERPT = "eegjax_excerpt"
_ENTRY_FILE = "entry.txt"  # in a copy: `module:Name`
# What this process has trained with, by fingerprint: a lambda or a redefined class has no name to go by.
_TRAINED: dict[str, Any] = {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Code:
    """What is stored about the code of a part that no library exports."""

    name: str
    fingerprint: str
    python: str = PYTHON
    has_file: bool = True

    @classmethod
    def of(cls, name: str, target: Any) -> "Code":
        found = fingerprint(target)
        _TRAINED[found.digest] = target
        functions = functions_of(_unwrapped(target))
        has_file = not functions or text_of(sys.modules.get(functions[0].__module__) or ModuleType("")) is not None
        return cls(name=name, fingerprint=found.digest, has_file=has_file)

    def copy_to(self, folder: Path, *, to_load: bool) -> bool:
        """Copies the user's files, unless that is done. False if the copy was meant `to_load`, and does not."""
        if folder.exists():
            return True
        target = _TRAINED[self.fingerprint]
        texts = {_place_in_copy(file): file.text for file in _with_their_imports(fingerprint(target).files)}
        for entry, more in self._candidates(target) if to_load else []:
            if self._loads_from({**texts, **more}, entry):
                texts.update({**more, _ENTRY_FILE: entry.encode()})
                break
        if texts:
            draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex}")
            try:
                _write_all(draft, texts)
                with contextlib.suppress(OSError):  # another host was first
                    draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return not to_load or _ENTRY_FILE in texts

    def load(self, folder: Path | None) -> Any:
        """The class or function as it was trained: from its copy, from this process, or else by its name."""
        trained = _TRAINED.get(self.fingerprint)
        if folder and (folder / _ENTRY_FILE).is_file():
            target = _from_copy(folder, (folder / _ENTRY_FILE).read_text(encoding="utf-8").strip())
        elif trained is not None:
            target = trained
        else:
            target = self._by_name()
        if not self._is(target):
            warn(f"The code of {self.name} has changed since this model was trained, so its results may be wrong.")
        elif not self.has_file and (present := self._present(trained)) is not None and not self._is(present):
            warn(f"The code of {self.name} has changed since this model was trained. It runs with the earlier code.")
        return target

    def _is(self, target: Any) -> bool:
        return self.python != PYTHON or fingerprint(target).digest == self.fingerprint

    def _present(self, trained: Any) -> Any:
        """What the notebook now calls by this name."""
        functions = functions_of(trained) if trained is not None else []
        names = functions[0].__globals__ if functions else vars(sys.modules["__main__"])
        return names.get(self.name.rpartition(".")[2])

    def _by_name(self) -> Any:
        try:
            return import_object(self.name)
        except UserError as error:
            raise UserError(
                f"This model needs {self.name}, and no copy of its code lies beside it. Load it from its run "
                f"folder, or define or import that code first. ({error})"
            ) from error

    def _candidates(self, target: Any) -> Iterator[tuple[str, dict[str, bytes]]]:
        """Ways to load `target`, each with the files that it adds."""
        home = home_of(target)
        whole: list[tuple[str, dict[str, bytes]]] = (
            [(f"{public_name(home[0])}:{home[1]}", {})] if home and home[0] != "__main__" else []
        )
        # A file that was named by its path is known to be safe to run. Any other may be a script that trains.
        known_safe = home is not None and home[0].startswith(PRIVATE_PACKAGE)
        if known_safe:
            yield from whole
        with contextlib.suppress(Exception):
            yield f"{_EXCERPT}:{ENTRY}", {f"{_EXCERPT}.py": excerpt(target).encode()}
        if home and not known_safe and (self.name == f"{home[0]}.{home[1]}" or not is_own_module(home[0])):
            yield from whole

    def _loads_from(self, texts: Mapping[str, bytes], entry: str) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            _write_all(Path(folder), texts)
            try:
                return self._is(_from_copy(Path(folder), entry))
            except UserError:
                return False


def _unwrapped(target: Any) -> Any:
    return _unwrapped(target.func) if isinstance(target, functools.partial) else target


def _from_copy(folder: Path, entry: str) -> Any:
    module, _, name = entry.partition(":")
    try:
        return getattr(Space(first=folder).module(module), name)
    except Exception as error:
        raise UserError(f"The copy of the code in {folder} does not load: {type(error).__name__}: {error}") from error


def _with_their_imports(files: tuple[OwnFile, ...]) -> list[OwnFile]:
    """`files`, and the user's other files that running them needs. A script's are not needed: it is never run."""
    found = {file.module: file for file in files}
    waiting = [file for file in files if file.module != "__main__"]
    while waiting:
        for other in waiting.pop().imports():
            if other.module not in found and other.module != "__main__":
                found[other.module] = other
                waiting.append(other)
    return list(found.values())


def _place_in_copy(file: OwnFile) -> str:
    if file.module == "__main__":
        return f"script/{file.path.name}"
    folders = file.module.replace(".", "/")
    return f"{folders}/__init__.py" if file.path.name == "__init__.py" else f"{folders}.py"


def _write_all(folder: Path, texts: Mapping[str, bytes]) -> None:
    for name, text in texts.items():
        with atomic(folder / name) as file:
            file.write(text)
