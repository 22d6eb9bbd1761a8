"""Running the user's files from their present text, apart from Python's own imports, which go stale."""

import ast
import builtins
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import itertools
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from eegjax.usercode.names import LIBRARIES, PRIVATE_PACKAGE, is_own_file, is_own_module, public_name

_NUMBERS = itertools.count()
_SPACES: dict[str, "Space"] = {}


class Space:
    """A private package in which the user's modules, and those of theirs that they import, are run.

    A name is looked for in `first`, then wherever Python looks, then in `last`.
    """

    def __init__(self, *, first: Path | None = None, last: Path | None = None):
        self.package = f"{PRIVATE_PACKAGE}{next(_NUMBERS)}"
        self.texts: dict[Path, bytes] = {}
        self._first, self._last = first, last
        self._files: dict[str, Path] = {}
        package = sys.modules[self.package] = ModuleType(self.package)
        package.__path__ = []
        _SPACES[self.package] = self
        if _FINDER not in sys.meta_path:
            sys.meta_path.insert(0, _FINDER)
        importlib.invalidate_caches()

    @property
    def is_current(self) -> bool:
        return all(path.is_file() and path.read_bytes() == text for path, text in self.texts.items())

    def module(self, name: str) -> ModuleType:
        return importlib.import_module(f"{self.package}.{name}")

    def file(self, path: Path) -> ModuleType:
        name = re.sub(r"\W", "_", path.stem)
        other = _usual_spec(name)
        if other and not (other.origin and Path(other.origin).resolve() == path):
            name = f"_{name}"  # so that the file can import the module that it is named like
        self._files[name] = path
        return self.module(name)

    def locate(self, name: str) -> Path | None:
        """The file or folder of a top-level module, if it is the user's own."""
        if name in self._files:
            return self._files[name]
        if self._first and (place := _place(importlib.machinery.PathFinder.find_spec(name, [str(self._first)]))):
            return place
        if name in LIBRARIES or name == "__main__":
            return None
        spec = _usual_spec(name)
        if spec is None and self._last and name not in sys.modules:
            spec = importlib.machinery.PathFinder.find_spec(name, [str(self._last)])
        place = _place(spec)
        return place if place and is_own_file(place) else None

    def redirected_import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or not (f"{self.package}.{top}" in sys.modules or self.locate(top)):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]


class OwnFile(NamedTuple):
    name: str  # in sys.modules
    path: Path
    text: bytes

    @property
    def module(self) -> str:
        return public_name(self.name)

    def imports(self) -> Iterator["OwnFile"]:
        """The user's files that this one imports, as far as they have been run."""
        prefix = self.name.removesuffix(self.module)
        try:
            nodes = list(ast.walk(ast.parse(self.text)))
        except SyntaxError:
            return
        for node in nodes:
            if isinstance(node, ast.Import):
                names = [prefix + alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                package = (sys.modules[self.name].__package__ or "").rsplit(".", max(node.level - 1, 0))[0]
                base = f"{package}.{node.module or ''}".rstrip(".") if node.level else f"{prefix}{node.module}"
                names = [base, *(f"{base}.{alias.name}" for alias in node.names)]
            else:
                continue
            for name in names:
                yield from own_files(name) if name in sys.modules else []


def own_files(name: str) -> Iterator[OwnFile]:
    """The file of one of the user's modules, and those of its packages."""
    while name and is_own_module(name):
        module = sys.modules.get(name)
        if module is not None and (text := text_of(module)) is not None:
            yield OwnFile(name, Path(str(module.__file__)), text)
        name = name.rpartition(".")[0]


def text_of(module: ModuleType) -> bytes | None:
    """The text that a module was run from, or for one that Python imported the text of its file."""
    path = Path(getattr(module, "__file__", None) or "")
    space = _SPACES.get(module.__name__.partition(".")[0])
    if space and path in space.texts:
        return space.texts[path]
    return path.read_bytes() if path.suffix == ".py" and path.is_file() else None


def _usual_spec(name: str) -> importlib.machinery.ModuleSpec | None:
    try:
        return importlib.util.find_spec(name)
    except (ValueError, ImportError):
        return None


def _place(spec: importlib.machinery.ModuleSpec | None) -> Path | None:
    if spec and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations)))
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        space, path = _SPACES[module.__name__.partition(".")[0]], Path(self.path)
        # No cached bytecode: it goes by size and by whole seconds, so it misses a quick edit.
        text = space.texts[path] = path.read_bytes()
        vars(module)["__builtins__"] = {**vars(builtins), "__import__": space.redirected_import}
        exec(compile(text, self.path, "exec", dont_inherit=True), vars(module))


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package not in _SPACES:
            return None
        if "." in name:
            place = _place(importlib.machinery.PathFinder.find_spec(fullname, path))
        else:
            place = _SPACES[package].locate(name)
        if place is None:
            return None
        file = place / "__init__.py" if place.is_dir() else place
        if file.is_file():
            return importlib.util.spec_from_file_location(fullname, file, loader=_Loader(fullname, str(file)))
        folder = importlib.machinery.ModuleSpec(fullname, None, is_package=True)
        folder.submodule_search_locations = [str(place)]
        return folder


_FINDER = _Finder()
