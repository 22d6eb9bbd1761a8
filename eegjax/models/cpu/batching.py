"""Running a model on a few windows at a time, so that its activations stay in the CPU's cache."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from eegjax.models.cpu.xla import materialize, on_cpu

_WINDOWS_IN_CACHE = {"MLP": 128, "P1DCNN": 32, "RhythmDeepSet": 8}


def map_in_cache(model: Any, function: Callable[[Array], Array], windows: Array) -> Array:
    """Returns `function(windows)`, computed in small groups if that is faster for `model`."""
    group_size = _WINDOWS_IN_CACHE.get(type(model).__name__)
    count = windows.shape[0]
    # In an export, the number of windows is a symbol and not an integer.
    is_divisible = group_size and isinstance(count, int) and count > group_size and count % group_size == 0
    if not (is_divisible and on_cpu() and getattr(model, "cpu_form", None) is not False):
        return function(windows)
    groups = windows.reshape(-1, group_size, *windows.shape[1:])
    results = jax.lax.map(lambda group: function(materialize(group)), groups)
    return results.reshape(count, *results.shape[2:])
