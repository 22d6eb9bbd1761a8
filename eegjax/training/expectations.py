"""Checking what a part returns, with a message that says what was expected."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from eegjax.errors import UserError
from eegjax.parts import Part


def expect_array(part: Part, wanted: str, value: Any, shapes: Sequence[Sequence[Any]]) -> None:
    """`value` must be an array of one of `shapes`, in which None stands for any size."""
    import chex

    for shape in shapes if isinstance(value, jax.Array | np.ndarray) else []:
        try:
            chex.assert_shape(value, shape)
        except AssertionError:
            continue
        return
    raise UserError(f"{part.label} must return {wanted}, but it returned {description(value)}.")


def description(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray):
        return f"an array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
