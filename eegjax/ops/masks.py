"""Dropout with cheap random bits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.ops.cpu import is_sharded, on_cpu


def dropout(key: Array, x: Array, rate: float, *, cpu_form: bool | None = None) -> Array:
    """Zeroes each value with the chance `rate`, and scales up the others, as `nn.Dropout` does.

    The mask is a hash of the key and of each value's position. On a CPU that costs almost nothing, whereas JAX's own
    random bits can take longer than a small layer does. It is the same on every device, but is not Flax's mask.

    Args:
        key: A random key, such as a module's `self.make_rng("dropout")`.
        x: An array of any shape.
        rate: The chance that a value is dropped, from 0 to below 1. Static under `jit`.
        cpu_form: Whether to use the form for a CPU, which keeps the layout of a strided `conv`.

    Returns:
        An array shaped like `x`.

    Example:
        >>> sorted(set(dropout(jax.random.key(0), jnp.ones(100), rate=0.5).tolist()))
        [0.0, 2.0]
    """
    if not 0 <= rate < 1:
        raise ValueError(f"The dropout rate is {rate}, but must be at least 0 and below 1.")
    first_key, second_key = jax.random.bits(key, (2,), jnp.uint32)
    bits = jnp.arange(x.size, dtype=jnp.uint32).reshape(x.T.shape) * np.uint32(0x9E3779B9) + first_key
    # These steps are the finaliser of MurmurHash3, with more of the key added halfway.
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B) + second_key
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    is_kept = (bits ^ (bits >> 16)) >= np.uint32(rate * 2**32)
    if on_cpu(cpu_form) and not is_sharded():
        return jnp.where(is_kept, x.T / (1 - rate), 0).T
    return jnp.where(is_kept.T, x / (1 - rate), 0)
