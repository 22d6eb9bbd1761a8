"""Convolution and pooling over time, for arrays of shape `(batch, time, feature)`."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.errors import UserError


def require_samples(samples: int, least: int) -> None:
    if samples < least:
        raise UserError(f"The model needs windows of {least} samples or more, not {samples}. Raise window.length.")


def convolve(x: Array, kernel: Array) -> Array:
    """Convolves with a kernel of shape `(tap, in_feature, out_feature)`, as `nn.Conv` does with "VALID" padding.

    It is written as one matrix product, whose gradient is fast on every device, also under `vmap`.
    """
    taps, _, out_features = kernel.shape
    length = x.shape[1] - taps + 1
    shifted = [lax.slice_in_dim(x, tap, tap + length, axis=1) for tap in range(taps)]
    return jnp.concatenate(shifted, axis=-1) @ kernel.reshape(-1, out_features)


def mean_pool(x: Array, size: int, stride: int) -> Array:
    """Equals `nn.avg_pool`, but sums each block of samples only once, however many overlapping pools contain it."""
    block = math.gcd(size, stride)
    num_pools = (x.shape[1] - size) // stride + 1
    num_blocks = ((num_pools - 1) * stride + size) // block
    block_sums = x[:, : num_blocks * block].reshape(len(x), num_blocks, block, -1).sum(axis=2)
    position_in_pool = np.arange(num_blocks) - stride // block * np.arange(num_pools)[:, None]
    is_in_pool = (position_in_pool >= 0) & (position_in_pool < size // block)
    return jnp.einsum("pt,btf->bpf", is_in_pool.astype(np.float32) / size, block_sums)


def max_pool(x: Array, size: int) -> Array:
    """Takes the maximum of each `size` samples. A shorter remainder is dropped."""
    batch, samples, features = x.shape
    return x[:, : samples // size * size].reshape(batch, -1, size, features).max(axis=2)
