"""The GRU of Talathi (2017) as its author's code trains it: every piece of a record on its own."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from eegjax.errors import UserError
from eegjax.models.gru_classifier import GRUClassifier
from eegjax.models.output import Output


class PieceVote(nn.Module):
    """Cuts a window into pieces that start from a zero state. Each has a loss of its own, and a vote."""

    num_classes: int
    piece: int = 80
    units: int = 100
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Output:
        batch, samples, channels = x.shape
        if not 1 <= self.piece <= samples:
            raise UserError(f"model.piece is {self.piece}, but must be from 1 to the window's {samples}.")
        count = samples // self.piece
        pieces = x[:, : count * self.piece].reshape(batch * count, self.piece, channels)
        logits = GRUClassifier(self.num_classes, self.units, self.cpu_form)(pieces).logits
        members = logits.reshape(batch, count, -1).swapaxes(0, 1)
        votes = jax.nn.one_hot(members.argmax(-1), self.num_classes).sum(0)
        # The mean probability is less than a vote, so it only breaks ties.
        return Output(jnp.log(votes + 0.5 * nn.softmax(members).mean(0) + 1e-9), members=members)
