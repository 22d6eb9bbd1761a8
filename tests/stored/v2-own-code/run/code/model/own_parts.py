import flax.linen as nn
import own_helper

from eegjax.models import GRU
from eegjax.preprocessing import other_settings
from eegjax.training import cross_entropy


class Net(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        _, state = GRU(3)(x)
        return own_helper.GAIN * nn.Dense(self.num_classes)(state)


def loss(logits, labels):
    return 2 * cross_entropy(logits, labels)


def augment(key, x, labels, fs):
    return other_settings(key, x, labels, fs, artefact_share=0)
