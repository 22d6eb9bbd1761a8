"""Running the user's files from their present text.

Python's own import would keep giving the text that it first read.
"""

import ast
import builtins
import functools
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
_LOADERS: dict[str, "Loader"] = {}


class Loader:
    """Runs the user's modules inside a private package, together with the user's other modules that they import.

    A module is looked for in the folder `first`, then wherever Python looks, and then in the folder `last`. Libraries
    are imported as usual. Nothing is added to `sys.meta_path` or `sys.path`.
    """

    def __init__(self, *, first: Path | None = None, last: Path | None = None):
        self.package = f"{PRIVATE_PACKAGE}{next(_NUMBERS)}"
        self.texts: dict[Path, bytes] = {}
        self._first = first
        self._last = last
        self._named_files: dict[str, Path] = {}
        sys.modules[self.package] = ModuleType(self.package)
        _LOADERS[self.package] = self
        importlib.invalidate_caches()

    @property
    def is_current(self) -> bool:
        """Whether every file that was run still has the same text."""
        return all(path.is_file() and path.read_bytes() == text for path, text in self.texts.items())

    def load_file(self, path: Path) -> ModuleType:
        name = re.sub(r"\W", "_", path.stem)
        other = _find_spec(name)
        if other and not (other.origin and Path(other.origin).resolve() == path):
            name = f"_{name}"  # This lets a file import a module that has its own name.
        self._named_files[name] = path
        return self.load_module(name)

    def load_module(self, name: str) -> ModuleType:
        """Runs a module and its parent packages, unless this loader has run them already."""
        full_name = f"{self.package}.{name}"
        parent_name, _, child = name.rpartition(".")
        parent = self.load_module(parent_name) if parent_name else sys.modules[self.package]
        if full_name in sys.modules:
            return sys.modules[full_name]
        location = _find_in(child, getattr(parent, "__path__", [])) if parent_name else self._locate(name)
        if location is None:
            raise ModuleNotFoundError(f"No module named '{name}'", name=name)
        if location.suffix not in (".py", "") and not location.is_dir():
            return importlib.import_module(full_name)  # It is a compiled extension inside the user's package.

        module = sys.modules[full_name] = _new_module(full_name, location)
        try:
            if file := getattr(module, "__file__", None):
                # Cached bytecode is not used, because its check by size and whole seconds misses a quick edit.
                text = self.texts[Path(file)] = Path(file).read_bytes()
                vars(module)["__builtins__"] = {**vars(builtins), "__import__": self._import}
                exec(compile(text, file, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[full_name]
            raise
        setattr(parent, child, module)
        return module

    def _locate(self, name: str) -> Path | None:
        """Returns the file or folder of a top-level module, if it is the user's own."""
        location = self._named_files.get(name) or (self._first and _find_in(name, [self._first])) or locate_own(name)
        is_unknown_to_python = location is None and name not in sys.modules and _find_spec(name) is None
        return _find_in(name, [self._last]) if is_unknown_to_python and self._last else location

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        """Serves the `import` statements in the user's files."""
        if level:
            name = public_name(importlib.util.resolve_name("." * level + name, globals["__package__"]))
        if name == self.package:
            return sys.modules[name]
        top = name.partition(".")[0]
        if f"{self.package}.{top}" not in sys.modules and not self._locate(top):
            return builtins.__import__(name, globals, locals, fromlist)
        module = self.load_module(name)
        for item in fromlist or ():
            if not hasattr(module, item) and _find_in(item, getattr(module, "__path__", [])):
                self.load_module(f"{name}.{item}")
        return module if fromlist else self.load_module(top)


class OwnFile(NamedTuple):
    """One of the user's files, with the text that was run."""

    name: str  # its key in sys.modules
    path: Path
    text: bytes

    @property
    def module(self) -> str:
        return public_name(self.name)

    def imports(self) -> Iterator["OwnFile"]:
        """Yields the user's files that this one imports, as far as they have been run."""
        prefix = self.name.removesuffix(self.module)
        try:
            nodes = list(ast.walk(ast.parse(self.text)))
        except SyntaxError:
            return
        names = []
        for node in nodes:
            if isinstance(node, ast.Import):
                names += [prefix + alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                package = (sys.modules[self.name].__package__ or "").rsplit(".", max(node.level - 1, 0))[0]
                base = f"{package}.{node.module or ''}".rstrip(".") if node.level else f"{prefix}{node.module}"
                names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
        for name in names:
            if name in sys.modules:
                yield from own_files(name)


def locate_own(name: str) -> Path | None:
    """Returns the file or folder that Python would import a top-level module from, if that is the user's own."""
    if name in LIBRARIES or name == "__main__":
        return None
    location = _location(_find_spec(name))
    is_source = location is not None and (location.is_dir() or location.suffix == ".py")
    return location if location and is_source and is_own_file(location) else None


def files_of(value: Any, modules: Sequence[str] = ()) -> list[OwnFile]:
    """Returns the user's files that define `value` or `modules`, and the others that those import."""
    waiting = [file for module in (*_modules_of(value), *modules) for file in own_files(module)]
    found: dict[str, OwnFile] = {}
    while waiting:
        file = waiting.pop()
        if file.module not in found:
            found[file.module] = file
            # A script is never run again, so its copy needs none of its imports.
            waiting += [] if file.module == "__main__" else file.imports()
    return list(found.values())


def _modules_of(value: Any) -> list[str]:
    if isinstance(value, functools.partial):
        return [name for part in (value.func, *value.args, *value.keywords.values()) for name in _modules_of(part)]
    if isinstance(value, tuple):
        return [name for part in value for name in _modules_of(part)]
    kinds = (value if isinstance(value, type) else type(value)).__mro__
    return [getattr(value, "__module__", None) or "", *(kind.__module__ for kind in kinds)]


def own_files(name: str) -> Iterator[OwnFile]:
    """Yields the file of one of the user's modules, and those of its parent packages."""
    while name and is_own_module(name):
        module = sys.modules.get(name)
        if module is not None and (text := text_of(module)) is not None:
            yield OwnFile(name, Path(str(module.__file__)), text)
        name = name.rpartition(".")[0]


def text_of(module: ModuleType) -> bytes | None:
    """Returns the text that a `Loader` ran a module from. For any other module, it returns the file's present text."""
    path = Path(getattr(module, "__file__", None) or "")
    loader = _LOADERS.get(module.__name__.partition(".")[0])
    if loader and path in loader.texts:
        return loader.texts[path]
    return path.read_bytes() if path.suffix == ".py" and path.is_file() else None


def _new_module(name: str, location: Path) -> ModuleType:
    file = location / "__init__.py" if location.is_dir() else location
    spec = importlib.util.spec_from_file_location(name, file) if file.is_file() else None
    if spec is None:
        spec = importlib.machinery.ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(location)]
    return importlib.util.module_from_spec(spec)


def _find_in(name: str, folders: Sequence[str | Path]) -> Path | None:
    return _location(importlib.machinery.PathFinder.find_spec(name, [str(folder) for folder in folders]))


def _find_spec(name: str) -> importlib.machinery.ModuleSpec | None:
    try:
        return importlib.util.find_spec(name)
    except (ValueError, ImportError):
        return None


def _location(spec: importlib.machinery.ModuleSpec | None) -> Path | None:
    if spec and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations)))
    return Path(spec.origin) if spec and spec.has_location and spec.origin else None
