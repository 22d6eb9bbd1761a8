"""The import path of a class or function, and whether it is the user's own or a library's."""

import functools
import inspect
import re
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.compat.names import stored_name

# With a number added, this names a package in which a `Loader` runs the user's files.
PRIVATE_PACKAGE = "_eegjax_code_"
# These never count as the user's own code, wherever they are installed.
LIBRARIES = frozenset(
    {"eegjax", "jax", "jaxlib", "flax", "optax", "chex", "numpy", "scipy", "sklearn", "ml_collections", "mne"}
)


def is_json_value(value: Any) -> bool:
    """Returns whether JSON can hold `value`."""
    if isinstance(value, Mapping):
        return all(map(is_json_value, value.values()))
    if type(value) in (list, tuple):
        return all(map(is_json_value, value))
    return value is None or isinstance(value, bool | int | float | str | Path | np.generic)


def public_name(module: str) -> str:
    """Returns a module's name without the private package that eegjax ran it in."""
    return re.sub(rf"^{PRIVATE_PACKAGE}\d+\.", "", module)


def is_own_file(path: str | Path) -> bool:
    """Returns whether a file lies outside Python and its installed packages."""
    path = Path(path).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())


def is_own_module(name: str | None) -> bool:
    """Returns whether a module is the user's own: one of their files, a script or a notebook."""
    name = name or "__main__"
    if name == "__main__" or name.startswith(PRIVATE_PACKAGE):
        return True
    if name.partition(".")[0] in LIBRARIES:
        return False
    module = sys.modules.get(name)
    place = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), None)
    return is_own_file(place) if place else name.partition(".")[0] not in sys.stdlib_module_names


def home_of(value: Any) -> tuple[str, str] | None:
    """Returns the shortest module from which `value` can be imported, and its name there, or None."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return None
    parts = module.split(".")
    homes = [".".join(parts[:count]) for count in range(1, len(parts) + 1)]
    if parts[0] in LIBRARIES and "_src" in parts:
        # These libraries define a name in a private module, and export it from a public one.
        homes += sorted((each for each in list(sys.modules) if each.startswith(f"{parts[0]}.")), key=len)
        homes.sort(key=lambda home: "._" in home)
    for home in homes:
        if getattr(sys.modules.get(home), "__dict__", {}).get(name) is value:
            return home, name
    return None


def is_library_name(value: Any) -> bool:
    """Returns whether `value` is exported by one of the libraries whose versions a run records."""
    home = home_of(value)
    return home is not None and home[0].partition(".")[0] in LIBRARIES


def name_of(value: Any) -> str:
    """Returns an object's import path if it has one, and otherwise a description."""
    if home := home_of(value):
        return stored_name(f"{public_name(home[0])}.{home[1]}")
    if isinstance(value, functools.partial):
        return f"partial({name_of(value.func)})"
    if inspect.isfunction(value) or isinstance(value, type):
        return f"{public_name(value.__module__ or '__main__')}.{value.__name__}"
    return f"{type(value).__name__}(…)"
