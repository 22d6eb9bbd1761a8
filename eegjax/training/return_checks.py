"""Checks of what a component returns, with messages that say what was expected."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from eegjax.components import Component
from eegjax.errors import UserError


def expect_array(component: Component, expected: str, value: Any, shapes: Sequence[Sequence[Any]]) -> None:
    """Raises an error unless `value` is an array of one of `shapes`, in which None stands for any size."""
    is_array = isinstance(value, jax.Array | np.ndarray)
    if not (is_array and any(_shape_matches(value.shape, shape) for shape in shapes)):
        raise UserError(f"{component.label} must return {expected}, but it returned {description(value)}.")


def description(value: Any) -> str:
    """Describes a value for an error message, as in "an array of shape (3,)"."""
    if isinstance(value, jax.Array | np.ndarray):
        return f"an array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"


def _shape_matches(actual: Sequence[Any], expected: Sequence[Any]) -> bool:
    return len(actual) == len(expected) and all(
        wanted is None or size == wanted for size, wanted in zip(actual, expected)
    )
