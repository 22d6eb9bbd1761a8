"""The supervised convolutional autoencoder of Abdelhameed and Bayoumi (2021), and its plain CNN forms."""

import math

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers.convolution_2d import Conv2D
from eegjax.models.layers.forms import use_cpu_form
from eegjax.models.layers.normalization import NormPool
from eegjax.models.layers.recurrent import LSTM, Bidirectional
from eegjax.models.output import Output

_ENCODER = (32, 32, 64, 64)
_DECODER = (64, 32, 32, 1)


class SDCAE(nn.Module):
    """Treats a window as an image of time by channel. `head` is "bilstm" or "mlp"."""

    num_classes: int
    head: str = "bilstm"
    decoder: bool = True
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Output:
        if self.head not in ("bilstm", "mlp"):
            raise UserError(f"model.head is '{self.head}'. Choose bilstm or mlp.")
        _, samples, channels = x.shape
        pools = _pools(channels)
        rows, columns = (math.prod(sizes) for sizes in zip(*pools))
        latent = jnp.pad(x, ((0, 0), (0, -samples % rows), (0, -channels % columns)))[..., None]
        for features, pool in zip(_ENCODER, pools):
            latent = nn.relu(Conv2D(features, cpu_form=self.cpu_form)(latent))
            latent = NormPool(pool, use_cpu_form(self.cpu_form))(latent, train)
        logits = self._classify(latent, train)
        if not self.decoder:
            return Output(logits)
        image = latent
        for features, pool in zip(_DECODER, reversed(pools)):
            image = Conv2D(features, pool, self.cpu_form)(image)
            image = nn.relu(image) if features > 1 else nn.sigmoid(image)
        return Output(logits, reconstruction=image[:, :samples, :channels, 0])

    def _classify(self, latent: Array, train: bool) -> Array:
        glorot = nn.initializers.glorot_uniform()
        if self.head == "mlp":
            features = latent.reshape(latent.shape[0], -1)
            for width in (50, 32):
                features = nn.relu(nn.Dense(width, kernel_init=glorot)(features))
        else:
            sequence = nn.Dropout(0.1, deterministic=not train)(latent.reshape(*latent.shape[:2], -1))
            directions = [LSTM(50, peepholes=False, average=True, cpu_form=self.cpu_form) for _ in range(2)]
            features, _ = Bidirectional(*directions)(sequence)
        if self.num_classes > 2:
            return nn.Dense(self.num_classes, kernel_init=glorot)(features)
        # A softmax over (0, z) is the paper's single sigmoid unit.
        return jnp.pad(nn.Dense(1, kernel_init=glorot)(features), ((0, 0), (1, 0)))


def _pools(channels: int) -> list[tuple[int, int]]:
    """The paper's pools, which bring 24 columns to one. With fewer channels they stop once there is one."""
    pools = []
    for columns in (2, 2, 2, 3):
        pools.append((2, min(columns, channels)))
        channels = -(-channels // columns)
    return pools
