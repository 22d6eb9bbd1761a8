"""Converting a learner's state to plain arrays with names, which NumPy can stack and store."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _KeyData:
    """A typed random key as a plain array."""

    key: Any
    implementation: Any = dataclasses.field(metadata={"static": True})


def keys_as_data(tree: Any) -> Any:
    """Replaces each typed random key in a pytree with a node that holds its data."""

    def convert(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _KeyData(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(convert, tree)


def typed_keys(tree: Any) -> Any:
    """Undoes `keys_as_data`."""

    def convert(node: Any) -> Any:
        return jax.random.wrap_key_data(node.key, impl=node.implementation) if isinstance(node, _KeyData) else node

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, _KeyData))


def leaves_by_path(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Returns the leaves of a pytree in order, each under its path, such as "params/Dense_0/kernel"."""
    leaves: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = "/".join(filter(None, [prefix, jax.tree_util.keystr(path, simple=True, separator="/")]))
        # Two paths can read alike, if a key holds a slash.
        leaves[f"{name}#{len(leaves)}" if name in leaves else name] = leaf
    return leaves


def arrays_by_path(tree: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """Returns the leaves for an .npz file. A type that such files lack, such as bfloat16, is widened to float32."""
    arrays = {path: np.asarray(leaf) for path, leaf in leaves_by_path(keys_as_data(tree), prefix).items()}
    return {path: array if array.dtype.isbuiltin == 1 else array.astype(np.float32) for path, array in arrays.items()}
