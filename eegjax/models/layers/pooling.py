"""Pooling over time, for arrays of shape `(batch, time, feature)`."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array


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
