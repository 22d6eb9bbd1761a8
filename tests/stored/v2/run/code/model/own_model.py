import flax.linen as nn


class Own(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(nn.relu(nn.Dense(4)(x.reshape(len(x), -1))))
