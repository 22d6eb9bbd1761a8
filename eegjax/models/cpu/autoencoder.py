"""The kernel of the autoencoder's 3 × 2 convolutions, on arrays of shape `(batch, time, channel, feature)`."""

import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

_KERNEL = (3, 2)
_BEFORE = (1, 0)  # the padding before each axis; "SAME" padding puts an odd sample at the end


def conv_2d(module: Any, x: Array) -> Array:
    """The kernel of `sdcae.Conv2D`. It multiplies before it upsamples, which takes a quarter of the arithmetic."""
    kernel = module.param("kernel", nn.initializers.glorot_uniform(), (*_KERNEL, x.shape[-1], module.features))
    bias = module.param("bias", nn.initializers.zeros, (module.features,))
    if module.upsample != (1, 1):
        return _multiply_then_repeat(x, kernel, module.upsample) + bias
    if x.shape[-1] == 1:
        return _from_one_feature(x[..., 0], kernel, bias)
    return _convolve_on_cpu(x, kernel) + bias


def _convolve(x: Array, kernel: Array, padding: tuple[tuple[int, int], ...] = ((1, 1), (0, 1))) -> Array:
    return lax.conv_general_dilated(x, kernel, (1, 1), padding, None, None, ("NHWC", "HWIO", "NHWC"))


@jax.custom_vjp
def _convolve_on_cpu(x: Array, kernel: Array) -> Array:
    return _convolve(x, kernel)


def _convolve_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """Computes both gradients as forward convolutions, which XLA hands to its fast CPU library.

    Inside a loop, XLA's own gradient convolutions fall back on code that is twenty times slower.
    """
    x, kernel = saved
    mirrored = lax.optimization_barrier(kernel[::-1, ::-1].swapaxes(2, 3))

    def add_group(total: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        by_feature, as_kernel = lax.optimization_barrier((group[0].swapaxes(0, 3), group[1].transpose(1, 2, 0, 3)))
        return total + lax.optimization_barrier(_convolve(by_feature, as_kernel)), None

    # The windows are taken a few at a time, so that the transposes stay in the cache.
    groups = tuple(each.reshape(-1, math.gcd(len(x), 8), *each.shape[1:]) for each in (x, cotangent))
    d_kernel, _ = lax.scan(add_group, jnp.zeros_like(kernel).transpose(2, 0, 1, 3), groups)
    return _convolve(cotangent, mirrored, ((1, 1), (1, 0))), d_kernel.transpose(1, 2, 0, 3)


_convolve_on_cpu.defvjp(lambda x, kernel: (_convolve(x, kernel), (x, kernel)), _convolve_backward)


def _shifted(x: Array, by: int, axis: int) -> Array:
    """Returns `x[i + by]` along `axis`, with zeros past its ends."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(-by, by, 0) if each == axis else (0, 0, 0) for each in range(x.ndim)])


def _taps(x: Array) -> list[Array]:
    """Returns the input as each of the kernel's six elements sees it."""
    rows = [_shifted(x, row - _BEFORE[0], x.ndim - 2) for row in range(_KERNEL[0])]
    return [_shifted(row, column - _BEFORE[1], x.ndim - 1) for row in rows for column in range(_KERNEL[1])]


def _from_one_feature(x: Array, kernel: Array, bias: Array) -> Array:
    """Convolves a single feature as one matrix product, since XLA's convolution is slow on so thin an input."""
    patches = jnp.stack([*_taps(x), jnp.ones_like(x)], -1).reshape(x.size, -1)
    return _product(patches, jnp.concatenate([kernel.reshape(-1, len(bias)), bias[None]])).reshape(*x.shape, -1)


def _multiply_then_repeat(x: Array, kernel: Array, upsample: tuple[int, int]) -> Array:
    flat = x.reshape(-1, x.shape[-1])
    by_tap = [[_product(flat, tap).reshape(*x.shape[:-1], -1) for tap in row] for row in kernel]
    by_row = [_sum_of_repeats(taps, upsample[1], _BEFORE[1], 2) for taps in by_tap]
    return _sum_of_repeats(by_row, upsample[0], _BEFORE[0], 1)


def _sum_of_repeats(taps: list[Array], factor: int, before: int, axis: int) -> Array:
    """Computes the sum over k of `repeat(taps[k])[i + k - before]` along `axis`, without repeating any array."""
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
    # XLA's kernel for a transposed left operand is several times slower than transposing first.
    return cotangent @ weights.T, lax.optimization_barrier(rows.T) @ cotangent


_product.defvjp(lambda rows, weights: (rows @ weights, (rows, weights)), _product_backward)
