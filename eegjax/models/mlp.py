"""The sigmoid perceptron of Birjandtalab, Heydarzadeh and Nourani (2017), Eqs. 3–5."""

from collections.abc import Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax
from jax import Array

from eegjax.errors import UserError


class MLP(nn.Module):
    """A multilayer perceptron with sigmoid units, on the flattened features.

    Attributes:
        num_classes: The number of classes.
        depth: The number of hidden layers.
        width: The units in each hidden layer. With None it is the mean of the numbers of features and classes, as in
            Weka.
        first_range: If set, all weights start uniformly within plus or minus this value, as in Weka.

    Example:
        >>> logits, variables = MLP(num_classes=2).init_with_output(jax.random.key(0), jnp.zeros((4, 5, 18)))
        >>> logits.shape
        (4, 2)
    """

    num_classes: int
    depth: int = 2
    width: int | None = 64
    first_range: float | None = None
    windows_in_cache: ClassVar[int] = 128

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps features `(batch, ...)` to logits `(batch, class)`."""
        x = x.reshape(x.shape[0], -1)
        width = (x.shape[1] + self.num_classes) // 2 if self.width is None else self.width
        if self.depth < 0 or width < 1:
            raise UserError(f"model.depth is {self.depth} and model.width {self.width}; the least are 0 and 1.")
        for _ in range(self.depth):
            x = nn.sigmoid(self._dense(width)(x))
        return self._dense(self.num_classes)(x)

    @nn.nowrap
    def _dense(self, features: int) -> nn.Dense:
        if (limit := self.first_range) is None:
            return nn.Dense(features, kernel_init=nn.initializers.glorot_uniform())

        def uniform(key: Array, shape: Sequence[int], dtype: Any = float) -> Array:
            return jax.random.uniform(key, shape, dtype, -limit, limit)

        return nn.Dense(features, kernel_init=uniform, bias_init=uniform)
