"""A block of strided 1-D convolution, batch norm and ReLU."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.errors import UserError
from eegjax.models.layers.forms import row_products, use_cpu_form
from eegjax.models.layers.normalization import NormRelu


class ConvBlock(nn.Module):
    """Maps (batch, time, channel) to (batch, time, features), without padding.

    The CPU form works on (channel, time, batch), where the convolution is one matrix product of
    contiguous slices. Between blocks, XLA cancels the transposes.
    """

    features: int
    width: int
    stride: int
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        if x.shape[1] < self.width:
            raise UserError("The window is too short for the model's convolutions. Raise window.length.")
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (self.width, x.shape[2], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        if not use_cpu_form(self.cpu_form):
            y = convolve(x, kernel, self.stride)
            return NormRelu(cpu_form=False, name="norm")(y.T, bias, train).T
        patches = _patches(x.T, self.width, self.stride)
        y = _product(kernel.reshape(-1, self.features).T, patches.reshape(len(patches), -1))
        y = NormRelu(cpu_form=True, name="norm")(y, bias, train)
        return y.reshape(self.features, *patches.shape[1:]).T


def convolve(x: Array, kernel: Array, stride: int = 1) -> Array:
    """(batch, time, channel) with (width, channel, feature), without padding.

    As one product of slices: under `vmap` a convolution would become a grouped one, which is slow on CUDA.
    """
    span = (x.shape[1] - len(kernel)) // stride * stride + 1
    taps = [lax.slice_in_dim(x, tap, tap + span, stride, axis=1) for tap in range(len(kernel))]
    return jnp.concatenate(taps, -1) @ kernel.reshape(-1, kernel.shape[-1])


@jax.custom_vjp
def _product(weights: Array, columns: Array) -> Array:
    """`weights @ columns`, with a gradient that never transposes the large operand."""
    return weights @ columns


def _product_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    weights, columns = saved
    return row_products(cotangent, columns), lax.optimization_barrier(weights.T) @ cotangent


_product.defvjp(lambda weights, columns: (weights @ columns, (weights, columns)), _product_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _patches(x: Array, width: int, stride: int) -> Array:
    """(channel, time, batch) to (width × channel, steps, batch)."""
    span = (x.shape[1] - width) // stride * stride + 1
    return jnp.concatenate([lax.slice_in_dim(x, tap, tap + span, stride, axis=1) for tap in range(width)])


def _patches_backward(width: int, stride: int, x: Array, cotangent: Array) -> tuple[Array]:
    """Sums the taps of each phase of the stride and interleaves the phases, in place of dilated padding."""
    channels, samples, batch = x.shape
    steps, rows = cotangent.shape[1], -(-samples // stride)
    taps = cotangent.reshape(width, channels, steps, batch)
    phases = [jnp.zeros((channels, rows, batch), x.dtype)] * stride
    for tap in range(width):
        shift, phase = divmod(tap, stride)
        phases[phase] += jnp.pad(taps[tap], ((0, 0), (shift, rows - steps - shift), (0, 0)))
    return (jnp.stack(phases, 2).reshape(channels, -1, batch)[:, :samples],)


_patches.defvjp(lambda x, width, stride: (_patches(x, width, stride), x), _patches_backward)
