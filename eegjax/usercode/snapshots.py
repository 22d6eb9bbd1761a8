"""Recording a component's code as a fingerprint and a copy of its files, and loading the component from those."""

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
from typing import Any, NamedTuple

from eegjax.errors import UserError, warn
from eegjax.files import atomic
from eegjax.usercode.extraction import ENTRY, extract_source, functions_of
from eegjax.usercode.fingerprints import PYTHON, fingerprint
from eegjax.usercode.imports import import_object
from eegjax.usercode.loader import Loader, OwnFile, text_of
from eegjax.usercode.names import PRIVATE_PACKAGE, home_of, is_own_module, public_name

_EXTRACTED_MODULE = "eegjax_excerpt"
_ENTRY_FILE = "entry.txt"  # In a copy, this file names the object to load, as `module:Name`.


class _Registered(NamedTuple):
    target: Any
    source: str | None  # extracted before the code first ran


# The objects that this process has used, by fingerprint. A lambda or a redefined class has no name to find it by.
_REGISTERED: dict[str, _Registered] = {}
# Running code may change its fingerprint, as when it fills a cache. This maps each later digest to the first.
_FIRST_DIGESTS: dict[str, str] = {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Code:
    """What a run stores about the code of one of the user's components."""

    name: str
    fingerprint: str
    python: str = PYTHON
    has_file: bool = True

    @classmethod
    def of(cls, name: str, target: Any) -> "Code":
        """Records a class or function, and registers it so that this process can find it by its fingerprint."""
        digest = _digest(target)
        source = _REGISTERED[digest].source if digest in _REGISTERED else None
        with contextlib.suppress(Exception):
            source = source or extract_source(target)
        _REGISTERED[digest] = _Registered(target, source)
        functions = functions_of(_without_partial(target))
        has_file = not functions or text_of(sys.modules.get(functions[0].__module__) or ModuleType("")) is not None
        return cls(name=name, fingerprint=digest, has_file=has_file)

    def accept_own_changes(self) -> None:
        """Takes the code in its present state for the same code.

        Call this only when nothing but the code has run since.
        """
        _FIRST_DIGESTS[fingerprint(_REGISTERED[self.fingerprint].target).digest] = self.fingerprint

    def copy_to(self, folder: Path, *, to_load: bool) -> bool:
        """Copies the user's files to a new `folder`. Returns False if the copy is meant `to_load`, but does not."""
        if folder.exists():
            return True
        target = _REGISTERED[self.fingerprint].target
        texts = {_path_in_copy(file): file.text for file in _with_their_imports(fingerprint(target).files)}
        for entry, extra_files in self._ways_to_load() if to_load else []:
            if self._loads_from({**texts, **extra_files}, entry):
                texts.update({**extra_files, _ENTRY_FILE: entry.encode()})
                break
        if texts:
            draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex}")
            try:
                _write_files(draft, texts)
                with contextlib.suppress(OSError):  # Another host may have made the copy first.
                    draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return not to_load or _ENTRY_FILE in texts

    def load(self, folder: Path | None) -> Any:
        """Returns the class or function as it was trained: from its copy, from this process, or else by its name."""
        registered = _REGISTERED[self.fingerprint].target if self.fingerprint in _REGISTERED else None
        if folder and (folder / _ENTRY_FILE).is_file():
            target = _load_from_copy(folder, (folder / _ENTRY_FILE).read_text(encoding="utf-8").strip())
        elif registered is not None:
            target = registered
        else:
            target = self._load_by_name()

        if not self._matches(target):
            warn(f"The code of {self.name} has changed since this model was trained, so its results may be wrong.")
        elif not self.has_file and self._was_redefined(registered):
            warn(f"The code of {self.name} has changed since this model was trained. It runs with the earlier code.")
        return target

    def _matches(self, target: Any) -> bool:
        """Returns whether an object has this fingerprint. One from another version of Python cannot be checked."""
        return self.python != PYTHON or _digest(target) == self.fingerprint

    def _was_redefined(self, registered: Any) -> bool:
        """Returns whether the notebook now has other code under this name."""
        functions = functions_of(registered) if registered is not None else []
        namespace = functions[0].__globals__ if functions else vars(sys.modules["__main__"])
        present = namespace.get(self.name.rpartition(".")[2])
        return present is not None and not self._matches(present)

    def _load_by_name(self) -> Any:
        try:
            return import_object(self.name)
        except UserError as error:
            raise UserError(
                f"This model needs {self.name}, and no copy of its code lies beside it. Load it from its run "
                f"folder, or define or import that code first. ({error})"
            ) from error

    def _ways_to_load(self) -> Iterator[tuple[str, dict[str, bytes]]]:
        """Yields each entry that could load the object from a copy, with the files that it adds to the copy."""
        target, source = _REGISTERED[self.fingerprint]
        module, name = home_of(target) or ("__main__", "")
        whole_module = f"{public_name(module)}:{name}"
        # A file that eegjax has run itself is safe to run again. Any other may be a script that would start training.
        was_run_by_eegjax = module.startswith(PRIVATE_PACKAGE)
        if was_run_by_eegjax:
            yield whole_module, {}
        if source:
            yield f"{_EXTRACTED_MODULE}:{ENTRY}", {f"{_EXTRACTED_MODULE}.py": source.encode()}
        is_importable = self.name == f"{module}.{name}" or not is_own_module(module)
        if module != "__main__" and not was_run_by_eegjax and is_importable:
            yield whole_module, {}

    def _loads_from(self, texts: Mapping[str, bytes], entry: str) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            _write_files(Path(folder), texts)
            try:
                return self._matches(_load_from_copy(Path(folder), entry))
            except UserError:
                return False


def _digest(target: Any) -> str:
    digest = fingerprint(target).digest
    return _FIRST_DIGESTS.get(digest, digest)


def _without_partial(target: Any) -> Any:
    return _without_partial(target.func) if isinstance(target, functools.partial) else target


def _load_from_copy(folder: Path, entry: str) -> Any:
    module, _, name = entry.partition(":")
    try:
        return getattr(Loader(first=folder).load_module(module), name)
    except Exception as error:
        raise UserError(f"The copy of the code in {folder} does not load: {type(error).__name__}: {error}") from error


def _with_their_imports(files: tuple[OwnFile, ...]) -> list[OwnFile]:
    """Adds the user's other files that `files` import. A script's imports are not needed, since it is never run."""
    found = {file.module: file for file in files}
    waiting = [file for file in files if file.module != "__main__"]
    while waiting:
        for other in waiting.pop().imports():
            if other.module not in found and other.module != "__main__":
                found[other.module] = other
                waiting.append(other)
    return list(found.values())


def _path_in_copy(file: OwnFile) -> str:
    if file.module == "__main__":
        return f"script/{file.path.name}"
    folders = file.module.replace(".", "/")
    return f"{folders}/__init__.py" if file.path.name == "__init__.py" else f"{folders}.py"


def _write_files(folder: Path, texts: Mapping[str, bytes]) -> None:
    for name, text in texts.items():
        with atomic(folder / name) as file:
            file.write(text)
