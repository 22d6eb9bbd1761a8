"""Finding the class, function or config file that a name refers to, as its code is now."""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from eegjax.errors import CodeError, UserError, suggestion
from eegjax.usercode.loader import Loader, files_of, locate_own
from eegjax.usercode.names import is_own_module, public_name

# The loader of each file or top-level package, by its location and the working directory.
_LOADERS: dict[tuple[Path, Path], Loader] = {}
# For each object in a module that the program imported itself: the text of its files when it was first used.
_FIRST_TEXTS: dict[str, dict[Path, bytes]] = {}


def import_object(name: str) -> Any:
    """Imports `package.module.Name` or `path/to/file.py:Name`."""
    module_name, _, attribute = name.rpartition(":" if ":" in name else ".")
    if not module_name:
        raise UserError(f"'{name}' is not an import path. Write package.module.Name or file.py:Name.")
    if module_name.endswith(".py"):
        module = import_file(Path(module_name).expanduser().resolve())
    else:
        with _explain_errors(name, f" Put it on PYTHONPATH, or name it as path/to/file.py:{attribute}."):
            module = _import_module(module_name, attribute)
    if not hasattr(module, attribute):
        raise UserError(f"{module_name} has no '{attribute}'.{suggestion(attribute, dir(module))}")
    return getattr(module, attribute)


def import_file(path: Path) -> ModuleType:
    """Runs a Python file, unless it and the user's files that it imports are unchanged since it last ran."""
    if not path.is_file() or path.suffix != ".py":
        raise UserError(f"{path} is not a Python file that exists.")
    with _explain_errors(str(path)):
        return _current_loader(path, last=path.parent).load_file(path)


def with_absolute_path(name: Any) -> Any:
    """Makes the file in `file.py:Name` absolute, so that it is found from any folder. Other values are unchanged."""
    if not isinstance(name, str):
        return name
    file, _, attribute = name.rpartition(":")
    return f"{Path(file).expanduser().resolve()}:{attribute}" if file.endswith(".py") else name


def _import_module(name: str, attribute: str) -> ModuleType:
    """Imports a library as usual. A user's module that is already imported is used as it is, until it is edited."""
    location = locate_own(name.partition(".")[0])
    if location is None:
        return importlib.import_module(name)
    if name in sys.modules and not (is_own_module(name) and _was_edited(sys.modules[name], attribute)):
        return sys.modules[name]
    return _current_loader(location).load_module(name)


def _was_edited(module: ModuleType, attribute: str) -> bool:
    key = f"{getattr(module, '__file__', module.__name__)}:{attribute}"
    if key not in _FIRST_TEXTS:
        paths = [file.path for file in files_of(getattr(module, attribute, None))]
        _FIRST_TEXTS[key] = {path: path.read_bytes() for path in paths if path.is_file()}
    return any(path.is_file() and path.read_bytes() != text for path, text in _FIRST_TEXTS[key].items())


def _current_loader(location: Path, last: Path | None = None) -> Loader:
    """Returns the earlier loader for a location, or a new one if any file that it ran has changed."""
    key = (location, Path.cwd())
    if key not in _LOADERS or not _LOADERS[key].is_current:
        _LOADERS[key] = Loader(last=last)
    return _LOADERS[key]


@contextlib.contextmanager
def _explain_errors(name: str, remedy: str = "") -> Iterator[None]:
    importlib.invalidate_caches()
    try:
        yield
    except UserError:
        raise
    except ModuleNotFoundError as error:
        missing = public_name(error.name or "")
        raise CodeError(f"Cannot import {name}: there is no module named '{missing}'.{remedy}") from error
    except Exception as error:
        raise CodeError(f"Cannot import {name}: {type(error).__name__}: {error}") from error
