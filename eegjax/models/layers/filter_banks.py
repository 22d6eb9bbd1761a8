"""Filters over time and channels, pooling and batch norm for the baseline models, all as products and sums."""

import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.errors import UserError
from eegjax.models.layers.convolution import convolve
from eegjax.models.layers.forms import stored, use_cpu_form

GLOROT = nn.initializers.glorot_uniform()
_LEAST_WEIGHTS_FOR_FOURIER = 100  # of one filter, over its taps and channels


def require_samples(samples: int, least: int) -> None:
    if samples < least:
        raise UserError(f"The model needs windows of {least} samples or more, not {samples}. Raise window.length.")


class TimeThenSpace(nn.Module):
    """Filters over time, and then over all channels and filters. Both are linear, so they make one kernel.

    There is no bias, since batch norm follows.
    """

    filters: int
    taps: int
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        temporal = self.param("temporal_kernel", GLOROT, (self.taps, 1, self.filters))
        spatial = self.param("spatial_kernel", GLOROT, (x.shape[-1], self.filters, self.filters))
        kernel = jnp.einsum("tf,cfg->tcg", temporal[:, 0], spatial)
        if use_cpu_form(self.cpu_form) and self.taps * x.shape[-1] >= _LEAST_WEIGHTS_FOR_FOURIER:
            return _by_fourier(x, kernel)
        return convolve(x, kernel)


def _by_fourier(x: Array, kernel: Array) -> Array:
    """`convolve`, as one small product for each frequency. The outputs that would wrap around are cut off."""
    samples, taps = x.shape[1], len(kernel)
    angles = 2 * np.pi * np.outer(np.arange(samples // 2 + 1), np.arange(taps)) / samples
    real, imaginary = (jnp.tensordot(wave(angles), kernel, 1) for wave in (np.cos, np.sin))
    spectrum = jnp.fft.rfft(x.swapaxes(1, 2).astype(kernel.dtype)).transpose(2, 0, 1)
    # XLA's real products are much faster than its complex ones.
    mixed = jnp.concatenate([spectrum.real, spectrum.imag], -1) @ jnp.block([[real, imaginary], [-imaginary, real]])
    filtered = jnp.fft.irfft(lax.complex(*jnp.split(mixed, 2, -1)).transpose(1, 2, 0), samples)
    return stored(filtered[..., : samples - taps + 1].swapaxes(1, 2))


def mean_pool(x: Array, size: int, stride: int) -> Array:
    """Of (batch, time, feature). Blocks that the pools share are summed once."""
    block, count = math.gcd(size, stride), (x.shape[1] - size) // stride + 1
    span = (count - 1) * stride + size
    sums = x[:, :span].reshape(len(x), span // block, block, -1).sum(2)
    starts = np.arange(span // block) - stride // block * np.arange(count)[:, None]
    return jnp.einsum("pt,btf->bpf", ((starts >= 0) & (starts < size // block)).astype(np.float32) / size, sums)


def max_pool(x: Array, size: int) -> Array:
    return x[:, : x.shape[1] // size * size].reshape(len(x), -1, size, x.shape[2]).max(2)


def filter_each(x: Array, kernels: Array) -> Array:
    """Correlates each of (map, batch, time) with its own of (map, tap), padded by half the taps at both ends."""
    maps, batch, samples = x.shape
    taps = kernels.shape[1]
    filtered = _blocks(x, taps).reshape(maps, -1, 2 * taps) @ _bands(kernels)
    return filtered.reshape(maps, batch, -1)[..., : _filtered_length(samples, taps)]


def filtered_moments(signals: Array, kernels: Array) -> tuple[Array, Array]:
    """The mean and variance that each kernel would give over all (signal, time), without applying any."""
    taps, length = kernels.shape[1], _filtered_length(signals.shape[1], kernels.shape[1])
    blocks, bands = _blocks(signals, taps), _bands(kernels)
    whole, rest = divmod(length, taps)
    sums = squares = jnp.zeros(len(kernels))
    for part, used in ((blocks[:, :whole], bands), (blocks[:, whole:], bands[..., :rest])):
        rows = part.reshape(-1, 2 * taps)
        products = jnp.matmul(lax.optimization_barrier(rows.T), rows, precision="highest")
        sums = sums + used.sum(2) @ rows.sum(0)
        squares = squares + jnp.sum(used * jnp.einsum("ij,fjt->fit", products, used, precision="highest"), (1, 2))
    mean = sums / (len(signals) * length)
    return mean, jnp.maximum(squares / (len(signals) * length) - mean**2, 0)


def _filtered_length(samples: int, taps: int) -> int:
    return samples + 2 * (taps // 2) - taps + 1


def _blocks(x: Array, taps: int) -> Array:
    """(..., time) as (..., block, 2 × taps): all that each stretch of `taps` outputs depends on."""
    count = math.ceil(_filtered_length(x.shape[-1], taps) / taps) + 1
    padded = jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (taps // 2, count * taps - x.shape[-1] - taps // 2)])
    halves = padded.reshape(*x.shape[:-1], count, taps)
    return jnp.concatenate([halves[..., :-1, :], halves[..., 1:, :]], -1)


def _bands(kernels: Array) -> Array:
    """(map, 2 × taps, taps), in which column t is the kernel from row t on."""
    maps, taps = kernels.shape
    # Rows that are one longer than they are read back move along by one each.
    skewed = jnp.tile(jnp.pad(kernels, ((0, 0), (0, taps + 1))), taps)[:, : 2 * taps * taps]
    return skewed.reshape(maps, taps, 2 * taps).swapaxes(1, 2)
