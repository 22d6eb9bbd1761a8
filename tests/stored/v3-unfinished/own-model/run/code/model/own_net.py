import flax.linen as nn
import jax.numpy as jnp


class Net(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train)(nn.Conv(3, (5,), use_bias=False)(x))
        x = nn.Dropout(0.2, deterministic=not train)(jnp.abs(x).mean(axis=1))
        return nn.Dense(self.num_classes)(x)
