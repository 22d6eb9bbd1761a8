"""Keeping a copy of a component's files, loading the component from it, and telling whether the source has changed."""

import contextlib
import dataclasses
import functools
import hashlib
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from eegjax.errors import UserError, warn
from eegjax.files import atomic
from eegjax.usercode.definitions import used_statements
from eegjax.usercode.extraction import ENTRY, extract_source, functions_of
from eegjax.usercode.imports import import_object
from eegjax.usercode.loader import Loader, OwnFile, files_of
from eegjax.usercode.names import PRIVATE_PACKAGE, home_of, is_own_module, public_name

_EXTRACTED_MODULE = "eegjax_excerpt"
_EXTRACTED_FILE = f"{_EXTRACTED_MODULE}.py"
_ENTRY_FILE = "entry.txt"  # In a copy, this file names the object to load, as `module:Name`.
# The objects that this process has used, by token. A lambda or a redefined class has no name to find it by.
_USED: dict[str, "Code"] = {}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Code:
    """One of the user's classes or functions, with its source as it was before it first ran."""

    name: str
    target: Any
    texts: Mapping[str, bytes]  # the files of a copy, by their paths in it
    token: str  # A model file names the object by this, for as long as the process lasts.

    @classmethod
    def of(cls, name: str, target: Any) -> "Code":
        extracted = {}
        modules: list[Any] = []
        if not _is_from_loaded_file(target):
            with contextlib.suppress(Exception):
                source, modules = extract_source(target)
                extracted = {_EXTRACTED_FILE: source.encode()}
        texts = {_path_in_copy(file): file.text for file in files_of(target, modules)}
        code = cls(name=name, target=target, texts=texts | extracted, token=uuid.uuid4().hex)
        _USED[code.token] = code
        return code

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the definitions that the object uses. If those do not say all about it, it holds its ID."""
        is_described = _EXTRACTED_FILE in self.texts or (self.texts and home_of(self.target))
        parts = self.target if isinstance(self.target, tuple) else [self.target]
        described = self._statements(self.texts) if is_described else list(map(id, parts))
        return hashlib.sha256(repr(described).encode()).hexdigest()

    def copy_to(self, folder: Path, *, is_same: Callable[[Any], bool] | None = None) -> bool:
        """Copies the user's files to a new `folder`.

        With `is_same`, the copy is meant to be loaded. The result is then whether that accepts what the copy gives.
        """
        if folder.exists():
            return True
        texts = dict(self.texts)
        if is_same and (entry := next((each for each in self._entries() if self._loads(each, is_same)), None)):
            texts[_ENTRY_FILE] = entry.encode()
        if texts:
            draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex}")
            try:
                _write_files(draft, texts)
                with contextlib.suppress(OSError):  # Another host may have made the copy first.
                    draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return not is_same or _ENTRY_FILE in texts

    def differs_from(self, folder: Path) -> bool | None:
        """Returns whether a definition that the object uses differs in a copy, or None if there is none to compare."""
        shared = [path for path in self.texts if (folder / path).is_file()]
        if not shared:
            return None
        copied = self._statements({path: (folder / path).read_bytes() for path in shared})
        return copied != self._statements({path: self.texts[path] for path in shared})

    def _statements(self, texts: Mapping[str, bytes]) -> list[str]:
        name = getattr(self.target, "__name__", "")
        is_named = name.isidentifier() or _EXTRACTED_FILE in texts
        return used_statements([texts[path] for path in sorted(texts)], roots={name, ENTRY} if is_named else None)

    def _entries(self) -> Iterator[str]:
        """Yields each `module:Name` that could load the object from a copy."""
        module, name = home_of(self.target) or ("__main__", "")
        if _EXTRACTED_FILE in self.texts:
            yield f"{_EXTRACTED_MODULE}:{ENTRY}"
        is_importable = self.name == f"{module}.{name}" or not is_own_module(module)
        if _is_from_loaded_file(self.target) or (module != "__main__" and is_importable):
            yield f"{public_name(module)}:{name}"

    def _loads(self, entry: str, is_same: Callable[[Any], bool]) -> bool:
        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(Exception):
            _write_files(Path(folder), self.texts)
            return is_same(_load_from_copy(Path(folder), entry))
        return False


def load_code(name: str, token: str | None, folder: Path | None) -> tuple[Any, bool]:
    """Finds a model's class or function: in its copy, in this process, or else by its name.

    Returns:
        The object, and whether it is known to be the one that was trained.
    """
    used = _USED.get(token or "")
    if used and _was_redefined(used):
        warn(f"The code of {name} has changed since this model was trained. It runs with the earlier code.")
    if folder and (folder / _ENTRY_FILE).is_file():
        return _load_from_copy(folder, (folder / _ENTRY_FILE).read_text(encoding="utf-8").strip()), True
    if used:
        return used.target, True
    try:
        return import_object(name), False
    except UserError as error:
        raise UserError(
            f"This model needs {name}, and no copy of its code lies beside it. Load it from its run "
            f"folder, or define or import that code first. ({error})"
        ) from error


def _is_from_loaded_file(target: Any) -> bool:
    """Returns whether eegjax has run the object's file itself. Any other may be a script that would start training."""
    module, _ = home_of(target) or ("", "")
    return module.startswith(PRIVATE_PACKAGE)


def _was_redefined(code: Code) -> bool:
    """Returns whether a notebook now has other code under this name."""
    module, _, name = code.name.rpartition(".")
    functions = functions_of(code.target)
    namespace = functions[0].__globals__ if functions and module == "__main__" else {}
    present = namespace.get(name, code.target)
    return present is not code.target and Code.of(code.name, present).digest != code.digest


def _load_from_copy(folder: Path, entry: str) -> Any:
    module, _, name = entry.partition(":")
    try:
        return getattr(Loader(first=folder).load_module(module), name)
    except Exception as error:
        raise UserError(f"The copy of the code in {folder} does not load: {type(error).__name__}: {error}") from error


def _path_in_copy(file: OwnFile) -> str:
    if file.module == "__main__":
        return f"script/{file.path.name}"
    folders = file.module.replace(".", "/")
    return f"{folders}/__init__.py" if file.path.name == "__init__.py" else f"{folders}.py"


def _write_files(folder: Path, texts: Mapping[str, bytes]) -> None:
    for name, text in texts.items():
        with atomic(folder / name) as file:
            file.write(text)
