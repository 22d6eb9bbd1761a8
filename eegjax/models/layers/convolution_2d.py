"""The autoencoder's 3 × 2 convolutions on (batch, time, channel, feature), padded to keep their size."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.models.layers.forms import use_cpu_form

_KERNEL = (3, 2)
_BEFORE = (1, 0)  # "same" padding puts the odd sample at the end


class Conv2D(nn.Module):
    """Repeats each row and column `upsample` times, then convolves.

    The CPU form multiplies by the kernel before it repeats, which takes a quarter of the arithmetic.
    """

    features: int
    upsample: tuple[int, int] = (1, 1)
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (*_KERNEL, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        if use_cpu_form(self.cpu_form) and self.upsample != (1, 1):
            return _multiply_then_repeat(x, kernel, self.upsample) + bias
        if use_cpu_form(self.cpu_form) and x.shape[-1] == 1:
            return _from_one_feature(x[..., 0], kernel, bias)
        x = x.repeat(self.upsample[0], 1).repeat(self.upsample[1], 2)
        return (_convolve_on_cpu if use_cpu_form(self.cpu_form) else _as_product)(x, kernel) + bias


def _as_product(x: Array, kernel: Array) -> Array:
    """Under `vmap` a convolution would become a grouped one, which is slow on CUDA."""
    rows = [_shifted(x, row - _BEFORE[0], 1) for row in range(_KERNEL[0])]
    taps = [_shifted(row, column - _BEFORE[1], 2) for row in rows for column in range(_KERNEL[1])]
    return jnp.concatenate(taps, -1) @ kernel.reshape(-1, kernel.shape[-1])


def _convolve(x: Array, kernel: Array, padding: tuple[tuple[int, int], ...] = ((1, 1), (0, 1))) -> Array:
    return lax.conv_general_dilated(x, kernel, (1, 1), padding, None, None, ("NHWC", "HWIO", "NHWC"))


@jax.custom_vjp
def _convolve_on_cpu(x: Array, kernel: Array) -> Array:
    return _convolve(x, kernel)


def _convolve_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """The gradients in forms that XLA's CPU library takes.

    Inside a loop XLA does not rearrange its own gradient convolutions, and falls back on code that is
    twenty times slower.
    """
    x, kernel = saved
    mirrored = lax.optimization_barrier(kernel[::-1, ::-1].swapaxes(2, 3))

    def add_group(total: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        by_feature, as_kernel = lax.optimization_barrier((group[0].swapaxes(0, 3), group[1].transpose(1, 2, 0, 3)))
        return total + lax.optimization_barrier(_convolve(by_feature, as_kernel)), None

    # A few windows at a time, so that the transposes stay in the cache.
    groups = tuple(each.reshape(-1, math.gcd(len(x), 8), *each.shape[1:]) for each in (x, cotangent))
    d_kernel, _ = lax.scan(add_group, jnp.zeros_like(kernel).transpose(2, 0, 1, 3), groups)
    return _convolve(cotangent, mirrored, ((1, 1), (1, 0))), d_kernel.transpose(1, 2, 0, 3)


_convolve_on_cpu.defvjp(lambda x, kernel: (_convolve(x, kernel), (x, kernel)), _convolve_backward)


def _shifted(x: Array, by: int, axis: int) -> Array:
    """x[i + by] along `axis`, and zero past its ends."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(-by, by, 0) if each == axis else (0, 0, 0) for each in range(x.ndim)])


def _taps(x: Array) -> list[Array]:
    """What each element of the kernel sees of the last two axes."""
    rows = [_shifted(x, row - _BEFORE[0], x.ndim - 2) for row in range(_KERNEL[0])]
    return [_shifted(row, column - _BEFORE[1], x.ndim - 1) for row in rows for column in range(_KERNEL[1])]


def _from_one_feature(x: Array, kernel: Array, bias: Array) -> Array:
    """One product with the six shifted copies and a row of ones. XLA's convolution is slow on so thin an input."""
    patches = jnp.stack([*_taps(x), jnp.ones_like(x)], -1).reshape(x.size, -1)
    return _product(patches, jnp.concatenate([kernel.reshape(-1, len(bias)), bias[None]])).reshape(*x.shape, -1)


def _multiply_then_repeat(x: Array, kernel: Array, upsample: tuple[int, int]) -> Array:
    flat = x.reshape(-1, x.shape[-1])
    by_tap = [[_product(flat, tap).reshape(*x.shape[:-1], -1) for tap in row] for row in kernel]
    by_row = [_sum_of_repeats(taps, upsample[1], _BEFORE[1], 2) for taps in by_tap]
    return _sum_of_repeats(by_row, upsample[0], _BEFORE[0], 1)


def _sum_of_repeats(taps: list[Array], factor: int, before: int, axis: int) -> Array:
    """Σ_k repeat(taps[k])[i + k − before] along `axis`, one phase of the repeat at a time."""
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
