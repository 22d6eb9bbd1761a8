"""A plain dict of arrays, behind the part of the interface of `Windows` that training uses."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from eegjax.errors import UserError
from eegjax.tasks.folds import Info, Windows
from eegjax.training.return_checks import description


class Arrays(dict):
    """A dict of arrays that have the examples first. `len()` gives the number of examples."""

    info = Info()

    def __len__(self) -> int:
        return len(jax.tree.leaves(list(self.values()))[0]) if self.keys() else 0

    @property
    def x(self) -> np.ndarray:
        return self["x"]

    @property
    def y(self) -> np.ndarray:
        return self["y"]

    @property
    def labels(self) -> np.ndarray:
        """One class for each example. Of labels for each frame, that is the highest."""
        return self.y if self.y.ndim == 1 else self.y.max(axis=1, initial=0)

    def batch(self, rows: ArrayLike) -> dict[str, Any]:
        return jax.tree.map(lambda array: array[rows], dict(self.items()))

    def take(self, rows: ArrayLike) -> "Arrays":
        return Arrays(self.batch(rows))


Data = Windows | Arrays


def as_data(data: Any) -> Data:
    """Returns windows as they are. A dict is checked, and its arrays get the types that JAX would give them."""
    if isinstance(data, Windows | Arrays):
        return data
    if not (isinstance(data, Mapping) and data):
        raise UserError(f"The data must be windows or a dict of arrays, but it is {description(data)}.")
    if "step" in data:
        raise UserError("The data has an array called 'step', which is the name of the step's number. Rename it.")
    arrays = {name: _as_array(name, value) for name, value in data.items()}
    sizes = {name: {len(array) for array in jax.tree.leaves(value)} for name, value in arrays.items()}
    if len(set().union(*sizes.values())) != 1:
        found = ", ".join(f"{name} has {' and '.join(map(str, size))}" for name, size in sizes.items())
        raise UserError(f"All arrays must have the same number of examples along their first axis, but {found}.")
    return Arrays(arrays)


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_array(f"{name}/{key}", item) for key, item in value.items()}
    array = np.asarray(value)
    if array.ndim == 0 or array.dtype.kind in "OSUMm":
        raise UserError(
            f"'{name}' must be an array of numbers with the examples first, not {array.dtype} {array.shape}."
        )
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    converted = array.astype(dtype, copy=False)
    if array.dtype.kind in "iu" and dtype != array.dtype and not np.array_equal(converted, array):
        raise UserError(f"'{name}' has numbers that do not fit in {dtype}, which is the type that JAX would give them.")
    return converted
