"""The GRU of Talathi (2017) as its author's code trains it, with each chunk of a record on its own."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from eegjax.errors import UserError
from eegjax.models.gru_classifier import GRUClassifier
from eegjax.models.layers.checks import check_windows
from eegjax.models.output import Output


class PieceVote(nn.Module):
    """Cuts a window into chunks, and classifies each from a zero state. Each chunk has its own loss and one vote.

    Attributes:
        num_classes: The number of classes.
        piece: The samples in a chunk.
        units: The width of each layer of the `GRUClassifier`.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.
        normal_init: Whether the dense layers start from a normal Glorot draw, and not from a uniform one.

    Example:
        >>> output, variables = PieceVote(3, units=4).init_with_output(jax.random.key(0), jnp.zeros((4, 400, 1)))
        >>> output.members.shape
        (5, 4, 3)
    """

    num_classes: int
    piece: int = 80
    units: int = 100
    cpu_form: bool | None = None
    normal_init: bool = False

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Output:
        """Maps windows `(batch, time, channel)` to the log of the votes, with each chunk's logits as a member."""
        check_windows(x)
        batch, samples, channels = x.shape
        if not 1 <= self.piece <= samples:
            raise UserError(f"model.piece is {self.piece}, but must be from 1 to the window's {samples}.")
        count = samples // self.piece
        chunks = x[:, : count * self.piece].reshape(batch * count, self.piece, channels)
        classifier = GRUClassifier(self.num_classes, self.units, cpu_form=self.cpu_form, normal_init=self.normal_init)
        logits = classifier(chunks).logits
        members = logits.reshape(batch, count, -1).swapaxes(0, 1)
        votes = jax.nn.one_hot(members.argmax(-1), self.num_classes).sum(0)
        # The mean probability weighs less than one vote, so it only breaks ties.
        return Output(jnp.log(votes + 0.5 * nn.softmax(members).mean(0) + 1e-9), members=members)
