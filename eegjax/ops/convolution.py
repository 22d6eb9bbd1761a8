"""Convolution over time."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.ops.cpu import as_floats, is_sharded, materialize, on_cpu, transposed
from eegjax.preprocessing.fourier import irfft, rfft


def conv(x: Array, kernel: Array, stride: int = 1, *, cpu_form: bool | None = None) -> Array:
    """Convolves over time without padding, as `nn.Conv` does with "VALID".

    Args:
        x: The input, of shape `(batch, time, feature)`.
        kernel: The weights, of shape `(tap, feature, new_feature)`.
        stride: The samples from one output to the next.
        cpu_form: Whether to use the forms for a CPU: a Fourier transform for a long filter, or else one product.

    Returns:
        An array of shape `(batch, (time - tap) // stride + 1, new_feature)`.

    Example:
        >>> conv(jnp.ones((2, 11, 3)), jnp.ones((5, 3, 4)), stride=2).shape
        (2, 4, 4)
    """
    chex.assert_rank([x, kernel], 3, custom_message="x must be (batch, time, feature), and kernel (tap, feature, new)")
    taps, features, new_features = kernel.shape
    chex.assert_axis_dimension(x, 2, features)
    chex.assert_axis_dimension_gteq(x, 1, taps)
    x, kernel = as_floats(x, kernel)
    is_fast = on_cpu(cpu_form)
    if stride > 1 and is_fast and not is_sharded():
        # In `(feature, time, batch)`, strided slices are contiguous. XLA cancels these transposes with `batch_norm`'s.
        patches = _patches(x.T, taps, stride)
        y = _product(kernel.reshape(-1, new_features).T, patches.reshape(taps * features, -1))
        return y.reshape(new_features, *patches.shape[1:]).T
    if stride > 1:
        return lax.conv_general_dilated(x, kernel, (stride,), "VALID", dimension_numbers=("NWC", "WIO", "NWC"))
    is_long = taps >= 16 or (taps >= 8 and x.shape[1] >= 256)
    if is_fast and is_long and taps * features >= 100 and x.dtype.itemsize >= 4:
        return _by_fourier(x, kernel)
    # The gradient of one product is fast on every device, also under `vmap`.
    shifted = [x[:, tap : x.shape[1] - taps + 1 + tap] for tap in range(taps)]
    return jnp.concatenate(shifted, axis=-1) @ kernel.reshape(-1, new_features)


def _by_fourier(x: Array, kernel: Array) -> Array:
    """Convolves by one small product for each frequency. Outputs that would wrap around are cut off."""
    samples, taps = x.shape[1], len(kernel)
    angles = 2 * np.pi * np.outer(np.arange(samples // 2 + 1), np.arange(taps)) / samples
    real, imaginary = (jnp.tensordot(wave(angles).astype(kernel.dtype), kernel, 1) for wave in (np.cos, np.sin))
    spectrum = rfft(x.swapaxes(1, 2)).transpose(2, 0, 1)
    # XLA's real products are much faster than its complex ones.
    mixed = jnp.concatenate([spectrum.real, spectrum.imag], -1) @ jnp.block([[real, imaginary], [-imaginary, real]])
    filtered = irfft(lax.complex(*jnp.split(mixed, 2, -1)).transpose(1, 2, 0), samples)
    return materialize(filtered[..., : samples - taps + 1].swapaxes(1, 2))


@jax.custom_vjp
def _product(weights: Array, columns: Array) -> Array:
    """Computes `weights @ columns`, with a gradient that never transposes the large operand."""
    return weights @ columns


def _product_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    weights, columns = saved
    return _row_products(cotangent, columns), transposed(weights) @ cotangent


_product.defvjp(lambda weights, columns: (weights @ columns, (weights, columns)), _product_backward)


def _row_products(first: Array, second: Array) -> Array:
    """Computes `first @ second.T`. XLA transposes the right operand, so the one with fewer rows is put there."""
    if len(first) < len(second):
        return _row_products(second, first).T
    # The barrier keeps XLA from swapping the two again.
    return lax.optimization_barrier(jnp.einsum("an,bn->ab", first, second))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _patches(x: Array, taps: int, stride: int) -> Array:
    """Gathers the samples under each tap: from `(feature, time, batch)` to `(tap × feature, step, batch)`."""
    span = (x.shape[1] - taps) // stride * stride + 1
    return jnp.concatenate([lax.slice_in_dim(x, tap, tap + span, stride, axis=1) for tap in range(taps)])


def _patches_backward(taps: int, stride: int, x: Array, cotangent: Array) -> tuple[Array]:
    """Sums the taps of each phase of the stride, and interleaves the phases. Autodiff would use slow padding."""
    features, samples, batch = x.shape
    steps, rows = cotangent.shape[1], -(-samples // stride)
    by_tap = cotangent.reshape(taps, features, steps, batch)
    phases = [jnp.zeros((features, rows, batch), x.dtype)] * stride
    for tap in range(taps):
        shift, phase = divmod(tap, stride)
        phases[phase] += jnp.pad(by_tap[tap], ((0, 0), (shift, rows - steps - shift), (0, 0)))
    return (jnp.stack(phases, 2).reshape(features, -1, batch)[:, :samples],)


_patches.defvjp(lambda x, taps, stride: (_patches(x, taps, stride), x), _patches_backward)
