"""Finding a class, function or config file from the name that a config gives it, as its code is now."""

import contextlib
import importlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from eegjax.errors import CodeError, UserError, suggestion
from eegjax.usercode.fingerprints import fingerprint
from eegjax.usercode.loader import Space
from eegjax.usercode.names import is_own_module, public_name

_LOADED: dict[tuple[str, Path], tuple[Space, ModuleType]] = {}
# The files behind each name that came from a module which Python had imported, as they were at first.
_FIRST_SEEN: dict[str, dict[Path, bytes]] = {}


def import_file(path: Path) -> ModuleType:
    if not path.is_file() or path.suffix != ".py":
        raise UserError(f"{path} is not a Python file that exists.")
    with _explained(str(path)):
        return _current(str(path), lambda: Space(last=path.parent), lambda space: space.file(path))


def import_object(name: str) -> Any:
    """Imports `package.module.Name` or `path/to/file.py:Name`."""
    home, _, attribute = name.rpartition(":" if ":" in name else ".")
    if not home:
        raise UserError(f"'{name}' is not an import path. Write package.module.Name or file.py:Name.")
    if home.endswith(".py"):
        module = import_file(Path(home).expanduser().resolve())
    else:
        with _explained(name, f" Put it on PYTHONPATH, or name it as path/to/file.py:{attribute}."):
            module = _import_module(home, attribute)
    if not hasattr(module, attribute):
        raise UserError(f"{home} has no '{attribute}'.{suggestion(attribute, dir(module))}")
    return getattr(module, attribute)


def with_absolute_path(name: Any) -> Any:
    """Makes the file in `file.py:Name` absolute, so that it is found from any folder."""
    if not isinstance(name, str):
        return name
    home, _, attribute = name.rpartition(":")
    return f"{Path(home).expanduser().resolve()}:{attribute}" if home.endswith(".py") else name


def _import_module(home: str, attribute: str) -> ModuleType:
    """A module that the program has imported is used as it stands, until one of its files is edited."""
    if home in sys.modules:
        module = sys.modules[home]
        if not is_own_module(home) or home == "__main__" or not _edited(module, attribute):
            return module
    elif not _CURRENT_PATH.locate(home.partition(".")[0]):
        return importlib.import_module(home)
    place = _CURRENT_PATH.locate(home.partition(".")[0])
    if place is None:
        return sys.modules[home]
    return _current(f"{place} {home}", Space, lambda space: space.module(home))


def _edited(module: ModuleType, attribute: str) -> bool:
    key = f"{getattr(module, '__file__', module.__name__)}:{attribute}"
    if key not in _FIRST_SEEN:
        files = [each.path for each in fingerprint(getattr(module, attribute, None)).files]
        _FIRST_SEEN[key] = {path: path.read_bytes() for path in files if path.is_file()}
    return any(path.is_file() and path.read_bytes() != text for path, text in _FIRST_SEEN[key].items())


def _current(name: str, new_space: Callable[[], Space], load: Callable[[Space], ModuleType]) -> ModuleType:
    """Runs a module again only if one of its files has changed."""
    key = (name, Path.cwd())
    if key not in _LOADED or not _LOADED[key][0].is_current:
        space = new_space()
        _LOADED[key] = (space, load(space))
    return _LOADED[key][1]


@contextlib.contextmanager
def _explained(name: str, remedy: str = "") -> Iterator[None]:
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


_CURRENT_PATH = Space()  # only looks, and runs nothing
