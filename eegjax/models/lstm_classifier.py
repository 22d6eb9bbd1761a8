"""The LSTM of Hussein, Palangi, Ward and Wang (2019), Algorithm 1."""

import flax.linen as nn
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers.recurrent import LSTM


class LSTMClassifier(nn.Module):
    """An LSTM that reads `segment` samples a step (the paper's L), a linear layer, and the mean over time."""

    num_classes: int
    segment: int = 2
    units: int = 80
    dense: int = 50
    peepholes: bool = True
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        batch, samples, channels = x.shape
        if not 1 <= self.segment <= samples:
            raise UserError(f"model.segment is {self.segment}, but must be from 1 to the window's {samples}.")
        steps = samples // self.segment
        x = x[:, : steps * self.segment].reshape(batch, steps, self.segment * channels)
        # The dense layer is linear, so it can follow the mean and run once instead of at every step.
        mean, _ = LSTM(self.units, self.peepholes, average=True, cpu_form=self.cpu_form)(x)
        features = nn.Dense(self.dense, kernel_init=nn.initializers.glorot_uniform())(mean)
        return nn.Dense(self.num_classes, kernel_init=nn.initializers.glorot_uniform())(features)
