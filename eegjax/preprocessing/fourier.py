"""Fourier transforms that keep a batch sharded. XLA alone would run a whole transform on every device of a mesh."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def rfft(x: Array, n: int | None = None, axis: int = -1) -> Array:
    return _on_each_shard(functools.partial(jnp.fft.rfft, n=n, axis=axis), x, axis)


def irfft(x: Array, n: int | None = None, axis: int = -1) -> Array:
    return _on_each_shard(functools.partial(jnp.fft.irfft, n=n, axis=axis), x, axis)


def _on_each_shard(transform: Callable[[Array], Array], x: Array, axis: int) -> Array:
    mesh = jax.sharding.get_abstract_mesh()
    shards = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    if shards == 1 or axis % x.ndim == 0 or x.shape[0] % shards:
        return transform(x)
    by_row = jax.P(mesh.auto_axes)
    return jax.shard_map(transform, in_specs=by_row, out_specs=by_row, axis_names=set(mesh.auto_axes), check_vma=False)(
        x
    )
