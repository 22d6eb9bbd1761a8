# The definitions that this run used, excerpted by eegjax.

nn = __import__("flax.linen", fromlist=["_"])


class Own(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(nn.relu(nn.Dense(4)(x.reshape(len(x), -1))))


PART = Own
