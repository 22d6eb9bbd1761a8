"""The kernels of the baselines' long filters over time."""

import math
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.models.cpu.normalization import Affine
from eegjax.models.cpu.xla import materialize
from eegjax.models.layers.convolution import convolve, require_samples

GLOROT = nn.initializers.glorot_uniform()
_LEAST_WEIGHTS_FOR_FOURIER = 100  # taps times channels
_EEGNET_EPSILON = 1e-3


def time_then_space(module: Any, x: Array, kernel: Array) -> Array:
    """The kernel of the convolution in `TimeThenSpace`. It applies a large filter in the frequency domain."""
    taps, channels, _ = kernel.shape
    if taps * channels >= _LEAST_WEIGHTS_FOR_FOURIER:
        return _by_fourier(x, kernel)
    return convolve(x, kernel)


def eegnet(module: Any, x: Array, train: bool = False) -> Array:
    """The kernel of `EEGNet`. It works on `(map, batch, time)`, and writes each convolution as a matrix product."""
    require_samples(x.shape[1], 32)
    maps = module.filters * module.depth

    def norm_pool_dropout(x: Array, size: int, name: str) -> Array:
        moments = (x.mean((1, 2)), x.var((1, 2))) if train else None
        gain, offset = Affine(maps, _EEGNET_EPSILON, name=name)(moments)
        x = x[..., : x.shape[2] // size * size]
        x = nn.elu(x * gain[:, None, None] + offset[:, None, None])
        x = x.reshape(*x.shape[:2], -1, size).mean(axis=-1)
        return nn.Dropout(module.dropout, deterministic=not train)(x)

    x = norm_pool_dropout(_eegnet_first_filters(module, x, train), 4, "spatial_norm")
    x = filter_each(x, module.param("depthwise_kernel", GLOROT, (16, 1, maps))[:, 0].T)
    x = jnp.einsum("fg,fbt->gbt", module.param("pointwise_kernel", GLOROT, (maps, maps)), x)
    x = norm_pool_dropout(x, 8, "separable_norm")
    x = x.transpose(1, 2, 0).reshape(x.shape[1], -1)
    return nn.Dense(module.num_classes, kernel_init=GLOROT, name="head")(x)


def _eegnet_first_filters(module: Any, x: Array, train: bool) -> Array:
    """Applies EEGNet's temporal filters, their batch norm and its spatial filters.

    All three are linear, so the channels can be mixed first, which leaves far fewer signals to filter.
    """
    _, samples, channels = x.shape
    temporal = module.param("temporal_kernel", GLOROT, (module.taps, 1, module.filters))[:, 0].T
    spatial = module.param("spatial_kernel", GLOROT, (channels, 1, module.filters * module.depth))[:, 0]
    spatial = spatial / jnp.maximum(jnp.linalg.norm(spatial, axis=0), 1)
    moments = filtered_moments(x.swapaxes(1, 2).reshape(-1, samples), temporal) if train else None
    gain, offset = Affine(module.filters, _EEGNET_EPSILON, name="temporal_norm")(moments)
    kernels = (temporal * gain[:, None]).repeat(module.depth, axis=0)
    offsets = offset.repeat(module.depth) * spatial.sum(axis=0)
    mixed = jnp.einsum("cf,btc->fbt", spatial, x)
    return filter_each(mixed, kernels) + offsets[:, None, None]


def _by_fourier(x: Array, kernel: Array) -> Array:
    """Computes `convolve` as one small product for each frequency. Outputs that would wrap around are cut off."""
    samples, taps = x.shape[1], len(kernel)
    angles = 2 * np.pi * np.outer(np.arange(samples // 2 + 1), np.arange(taps)) / samples
    real, imaginary = (jnp.tensordot(wave(angles).astype(kernel.dtype), kernel, 1) for wave in (np.cos, np.sin))
    spectrum = jnp.fft.rfft(x.swapaxes(1, 2).astype(kernel.dtype)).transpose(2, 0, 1)
    # XLA's real products are much faster than its complex ones.
    mixed = jnp.concatenate([spectrum.real, spectrum.imag], -1) @ jnp.block([[real, imaginary], [-imaginary, real]])
    filtered = jnp.fft.irfft(lax.complex(*jnp.split(mixed, 2, -1)).transpose(1, 2, 0), samples)
    return materialize(filtered[..., : samples - taps + 1].swapaxes(1, 2))


def filter_each(x: Array, kernels: Array) -> Array:
    """Correlates each map of `(map, batch, time)` with its own row of `(map, tap)`, padding by half the taps."""
    maps, batch, samples = x.shape
    taps = kernels.shape[1]
    filtered = _blocks(x, taps).reshape(maps, -1, 2 * taps) @ _bands(kernels)
    return filtered.reshape(maps, batch, -1)[..., : _filtered_length(samples, taps)]


def filtered_moments(signals: Array, kernels: Array) -> tuple[Array, Array]:
    """Returns the mean and variance that each kernel's output would have, without applying any kernel."""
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
    """Cuts `(..., time)` into overlapping blocks of `2 × taps` samples, each of which gives `taps` outputs."""
    count = math.ceil(_filtered_length(x.shape[-1], taps) / taps) + 1
    padded = jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (taps // 2, count * taps - x.shape[-1] - taps // 2)])
    halves = padded.reshape(*x.shape[:-1], count, taps)
    return jnp.concatenate([halves[..., :-1, :], halves[..., 1:, :]], -1)


def _bands(kernels: Array) -> Array:
    """Returns a banded matrix `(map, 2 × taps, taps)` for each kernel. Column t holds the kernel from row t on."""
    maps, taps = kernels.shape
    # The rows are written one element longer than they are read back, which shifts each by one more than the last.
    skewed = jnp.tile(jnp.pad(kernels, ((0, 0), (0, taps + 1))), taps)[:, : 2 * taps * taps]
    return skewed.reshape(maps, taps, 2 * taps).swapaxes(1, 2)
