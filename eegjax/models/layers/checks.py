"""Checks of a model's input, whose messages say what is expected."""

import chex
from jax import Array

from eegjax.errors import UserError


def check_windows(x: Array, least_samples: int = 1) -> None:
    chex.assert_rank(x, 3, custom_message="A model takes windows of shape (batch, time, channel)")
    if x.shape[1] < least_samples:
        raise UserError(
            f"The model needs windows of {least_samples} samples or more, not {x.shape[1]}. Raise window.length."
        )
