"""The stateful GRU of Talathi (2017), Table 1."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax.models.layers.recurrent import GRU
from eegjax.models.output import Output


class GRUClassifier(nn.Module):
    """Two GRUs with a linear layer between them. The last output of each piece is classified."""

    num_classes: int
    units: int = 100
    cpu_form: bool | None = None

    @nn.nowrap
    def initial_state(self, batch_size: int) -> tuple[Array, Array]:
        return jnp.zeros((batch_size, self.units)), jnp.zeros((batch_size, self.units))

    @nn.compact
    def __call__(self, x: Array, train: bool = False, state: tuple[Array, Array] | None = None) -> Output:
        first, second = self.initial_state(x.shape[0]) if state is None else state
        x, first = GRU(self.units, cpu_form=self.cpu_form)(x, first)
        _, second = GRU(self.units, projection=self.units, cpu_form=self.cpu_form)(x, second)
        logits = nn.Dense(self.num_classes, kernel_init=nn.initializers.glorot_uniform())(second)
        return Output(logits, state=(first, second))
