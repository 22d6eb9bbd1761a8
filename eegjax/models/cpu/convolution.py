"""The kernel of the P-1D-CNN's block: strided convolution, batch norm and ReLU."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.models.cpu.normalization import NormRelu
from eegjax.models.cpu.xla import row_products


def conv_block(module: Any, x: Array, train: bool = False) -> Array:
    """The kernel of `p1dcnn.ConvBlock`.

    It works on `(channel, time, batch)`, where the convolution is one matrix product of contiguous slices. XLA cancels
    the transposes between one block and the next.
    """
    kernel = module.param("kernel", nn.initializers.glorot_uniform(), (module.width, x.shape[2], module.features))
    bias = module.param("bias", nn.initializers.zeros, (module.features,))
    patches = _patches(x.T, module.width, module.stride)
    y = _product(kernel.reshape(-1, module.features).T, patches.reshape(len(patches), -1))
    y = NormRelu(name="norm")(y, bias, train)
    return y.reshape(module.features, *patches.shape[1:]).T


@jax.custom_vjp
def _product(weights: Array, columns: Array) -> Array:
    """Computes `weights @ columns`, with a gradient that never transposes the large operand."""
    return weights @ columns


def _product_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    weights, columns = saved
    return row_products(cotangent, columns), lax.optimization_barrier(weights.T) @ cotangent


_product.defvjp(lambda weights, columns: (weights @ columns, (weights, columns)), _product_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _patches(x: Array, width: int, stride: int) -> Array:
    """Gathers the samples under each tap: from `(channel, time, batch)` to `(tap × channel, step, batch)`."""
    span = (x.shape[1] - width) // stride * stride + 1
    return jnp.concatenate([lax.slice_in_dim(x, tap, tap + span, stride, axis=1) for tap in range(width)])


def _patches_backward(width: int, stride: int, x: Array, cotangent: Array) -> tuple[Array]:
    """Sums the taps of each phase of the stride, and interleaves the phases. Autodiff would use slow padding."""
    channels, samples, batch = x.shape
    steps, rows = cotangent.shape[1], -(-samples // stride)
    taps = cotangent.reshape(width, channels, steps, batch)
    phases = [jnp.zeros((channels, rows, batch), x.dtype)] * stride
    for tap in range(width):
        shift, phase = divmod(tap, stride)
        phases[phase] += jnp.pad(taps[tap], ((0, 0), (shift, rows - steps - shift), (0, 0)))
    return (jnp.stack(phases, 2).reshape(channels, -1, batch)[:, :samples],)


_patches.defvjp(lambda x, width, stride: (_patches(x, width, stride), x), _patches_backward)
