"""Convolution of images, of shape `(batch, row, column, feature)`."""

import math
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.ops.cpu import as_floats, is_sharded, materialize, on_cpu, transposed


def conv2d(
    x: Array, kernel: Array, bias: Array, upsample: tuple[int, int] = (1, 1), *, cpu_form: bool | None = None
) -> Array:
    """Repeats each row and column `upsample` times, and then convolves as `nn.Conv` does with "SAME" padding.

    Args:
        x: The input, of shape `(batch, row, column, feature)`.
        kernel: The weights, of shape `(height, width, feature, new_feature)`.
        bias: The bias, of shape `(new_feature,)`.
        upsample: The factors for the rows and the columns. The repeated image is never stored.
        cpu_form: Whether to use the forms for a CPU, whose gradients stay fast inside a loop.

    Returns:
        An array of the upsampled size, with `new_feature` features.

    Example:
        >>> conv2d(jnp.ones((2, 8, 4, 3)), jnp.ones((3, 2, 3, 5)), jnp.zeros(5), upsample=(2, 1)).shape
        (2, 16, 4, 5)
    """
    chex.assert_rank([x, kernel], 4, custom_message="x must be (batch, row, column, feature), and kernel of rank 4")
    chex.assert_axis_dimension(x, 3, kernel.shape[2])
    x, kernel, bias = as_floats(x, kernel, bias)
    is_fast = on_cpu(cpu_form)
    if tuple(upsample) != (1, 1):
        return (_multiply_then_repeat if is_fast else _transposed_conv)(x, kernel, upsample) + bias
    if is_fast and x.shape[-1] < 8:
        return _from_few_features(materialize(x), kernel, bias)
    if is_fast and not is_sharded():
        return _convolve_on_cpu(x, kernel) + bias
    return _convolve(x, kernel, _padding(kernel)) + bias


def _padding(kernel: Array) -> list[tuple[int, int]]:
    return [((size - 1) // 2, size // 2) for size in kernel.shape[:2]]


def _convolve(x: Array, kernel: Array, padding: Sequence[tuple[int, int]]) -> Array:
    return lax.conv_general_dilated(x, kernel, (1, 1), padding, dimension_numbers=("NHWC", "HWIO", "NHWC"))


def _transposed_conv(x: Array, kernel: Array, upsample: tuple[int, int]) -> Array:
    """Repeating and then convolving equals a transposed convolution with the sum of the kernel's shifted copies."""
    rows, columns = upsample
    shifted = [
        jnp.pad(kernel, ((row, rows - 1 - row), (column, columns - 1 - column), (0, 0), (0, 0)))
        for row in range(rows)
        for column in range(columns)
    ]
    padding = [(before + factor - 1, after + factor - 1) for (before, after), factor in zip(_padding(kernel), upsample)]
    return lax.conv_transpose(x, jnp.stack(shifted).sum(axis=0), upsample, padding)


@jax.custom_vjp
def _convolve_on_cpu(x: Array, kernel: Array) -> Array:
    return _convolve(x, kernel, _padding(kernel))


def _convolve_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """Computes both gradients as forward convolutions, which XLA hands to its fast CPU library.

    Inside a loop, XLA's own gradient convolutions fall back on code that is twenty times slower.
    """
    x, kernel = saved
    padding = _padding(kernel)
    mirrored = lax.optimization_barrier(kernel[::-1, ::-1].swapaxes(2, 3))

    def add_group(total: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        by_feature, as_kernel = lax.optimization_barrier((group[0].swapaxes(0, 3), group[1].transpose(1, 2, 0, 3)))
        return total + lax.optimization_barrier(_convolve(by_feature, as_kernel, padding)), None

    # The windows are taken a few at a time, so that the transposes stay in the cache.
    groups = tuple(each.reshape(-1, math.gcd(len(x), 8), *each.shape[1:]) for each in (x, cotangent))
    d_kernel, _ = lax.scan(add_group, jnp.zeros_like(kernel).transpose(2, 0, 1, 3), groups)
    d_x = _convolve(cotangent, mirrored, [(after, before) for before, after in padding])
    return d_x, d_kernel.transpose(1, 2, 0, 3)


_convolve_on_cpu.defvjp(lambda x, kernel: (_convolve(x, kernel, _padding(kernel)), (x, kernel)), _convolve_backward)


def _shifted(x: Array, by: int, axis: int) -> Array:
    """Returns `x[i + by]` along `axis`, with zeros past its ends."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(-by, by, 0) if each == axis else (0, 0, 0) for each in range(x.ndim)])


def _from_few_features(x: Array, kernel: Array, bias: Array) -> Array:
    """Convolves a few features as one matrix product, since XLA's convolution is slow on so thin an input."""
    (top, bottom), (left, right) = _padding(kernel)
    rows = [_shifted(x, row, axis=1) for row in range(-top, bottom + 1)]
    taps = [_shifted(row, column, axis=2) for row in rows for column in range(-left, right + 1)]
    patches = jnp.concatenate([*taps, jnp.ones_like(x[..., :1])], -1)
    weights = jnp.concatenate([kernel.reshape(-1, len(bias)), bias[None]])
    return _product(patches.reshape(-1, len(weights)), weights).reshape(*x.shape[:-1], -1)


def _multiply_then_repeat(x: Array, kernel: Array, upsample: tuple[int, int]) -> Array:
    """Multiplies before it upsamples, which takes a fraction of the arithmetic."""
    flat = x.reshape(-1, x.shape[-1])
    by_tap = [[_product(flat, tap).reshape(*x.shape[:-1], -1) for tap in row] for row in kernel]
    by_row = [_sum_of_repeats(taps, upsample[1], axis=2) for taps in by_tap]
    return _sum_of_repeats(by_row, upsample[0], axis=1)


def _sum_of_repeats(taps: list[Array], factor: int, axis: int) -> Array:
    """Computes the sum over k of `repeat(taps[k])[i + k - before]` along `axis`, without repeating any array."""
    before = (len(taps) - 1) // 2
    phases = [
        jnp.asarray(sum(_shifted(tap, (phase + k - before) // factor, axis) for k, tap in enumerate(taps)))
        for phase in range(factor)
    ]
    shape = taps[0].shape
    return jnp.stack(phases, axis + 1).reshape(*shape[:axis], -1, *shape[axis + 1 :])


@jax.custom_vjp
def _product(rows: Array, weights: Array) -> Array:
    return rows @ weights


def _product_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    rows, weights = saved
    return cotangent @ weights.T, transposed(rows) @ cotangent


_product.defvjp(lambda rows, weights: (rows @ weights, (rows, weights)), _product_backward)
