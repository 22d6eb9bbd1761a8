"""Filtering each feature over time with a kernel of its own."""

import math

import chex
import jax.numpy as jnp
from jax import Array, lax

from eegjax.ops.cpu import as_floats, on_cpu, transposed


def depthwise_conv(x: Array, kernel: Array, *, cpu_form: bool | None = None) -> Array:
    """Convolves each feature with its own kernel, after padding both ends with half the taps.

    Args:
        x: The input, of shape `(batch, time, feature)`.
        kernel: The weights, of shape `(tap, feature)`.
        cpu_form: Whether to use the form for a CPU, which is a product with a banded matrix.

    Returns:
        An array shaped like `x`. With an even number of taps it is one sample longer.

    Example:
        >>> depthwise_conv(jnp.ones((2, 11, 3)), jnp.ones((5, 3))).shape
        (2, 11, 3)
    """
    chex.assert_rank([x, kernel], [3, 2], custom_message="x must be (batch, time, feature), and kernel (tap, feature)")
    taps, features = kernel.shape
    chex.assert_axis_dimension(x, 2, features)
    x, kernel = as_floats(x, kernel)
    if not on_cpu(cpu_form):
        layout = ("NWC", "WIO", "NWC")
        padding = [(taps // 2, taps // 2)]
        return lax.conv_general_dilated(
            x, kernel[:, None], (1,), padding, dimension_numbers=layout, feature_group_count=features
        )
    batch, samples, _ = x.shape
    filtered = _blocks(x.transpose(2, 0, 1), taps).reshape(features, -1, 2 * taps) @ _bands(kernel)
    return filtered.reshape(features, batch, -1)[..., : _filtered_length(samples, taps)].transpose(1, 2, 0)


def filtered_moments(signals: Array, kernel: Array) -> tuple[Array, Array]:
    """Returns the mean and variance of `(signal, time)` under each filter of `(tap, filter)`, without applying any."""
    signals, kernel = as_floats(signals, kernel)
    taps = len(kernel)
    length = _filtered_length(signals.shape[1], taps)
    blocks, bands = _blocks(signals, taps), _bands(kernel)
    whole, rest = divmod(length, taps)
    sums = squares = jnp.zeros_like(kernel[0])
    for part, used in ((blocks[:, :whole], bands), (blocks[:, whole:], bands[..., :rest])):
        rows = part.reshape(-1, 2 * taps)
        products = jnp.matmul(transposed(rows), rows, precision="highest")
        sums = sums + used.sum(2) @ rows.sum(0)
        squares = squares + jnp.sum(used * jnp.einsum("ij,fjt->fit", products, used, precision="highest"), (1, 2))
    mean = sums / (len(signals) * length)
    return mean, jnp.maximum(squares / (len(signals) * length) - mean**2, 0)


def _filtered_length(samples: int, taps: int) -> int:
    return samples + 2 * (taps // 2) - taps + 1


def _blocks(x: Array, taps: int) -> Array:
    """Cuts `(..., time)` into overlapping blocks of `2 × taps` samples, each of which gives `taps` outputs."""
    count = math.ceil(_filtered_length(x.shape[-1], taps) / taps) + 1
    padded = jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (taps // 2, count * taps - x.shape[-1] - taps // 2)])
    halves = padded.reshape(*x.shape[:-1], count, taps)
    return jnp.concatenate([halves[..., :-1, :], halves[..., 1:, :]], -1)


def _bands(kernel: Array) -> Array:
    """Returns a banded matrix `(feature, 2 × taps, taps)` for each filter. Column t holds the filter from row t on."""
    taps, features = kernel.shape
    # The rows are written one element longer than they are read back, which shifts each by one more than the last.
    skewed = jnp.tile(jnp.pad(kernel.T, ((0, 0), (0, taps + 1))), taps)[:, : 2 * taps * taps]
    return skewed.reshape(features, taps, 2 * taps).swapaxes(1, 2)
