"""Trains with a loss of your own. A second head guesses each window's subject, and the features learn to defeat it.

python examples/new_loss.py [STORE]
"""

import sys

import flax.linen as nn
import jax
import optax
from jax import Array

import eegjax
from eegjax.training import focal_loss


class TwoHeads(nn.Module):
    num_classes: int
    num_subjects: int

    @nn.compact
    def __call__(self, x: Array) -> dict[str, Array]:
        features = nn.relu(nn.Dense(32)(x.reshape(len(x), -1)))
        # These have the same values as the features, but the opposite gradient (Ganin et al. 2016).
        reversed_features = 2 * jax.lax.stop_gradient(features) - features
        return {
            "logits": nn.Dense(self.num_classes)(features),
            "subject_logits": nn.Dense(self.num_subjects)(reversed_features),
        }


def adversarial(logits: Array, labels: Array, output: dict[str, Array], subjects: Array, weight: float = 0.1) -> Array:
    subject_loss = optax.softmax_cross_entropy_with_integer_labels(output["subject_logits"], subjects)
    return focal_loss(logits, labels) + weight * subject_loss


data = {"data.path": sys.argv[1]} if len(sys.argv) > 1 else {"data.simulated": True}
overrides = {
    "model.module": TwoHeads,
    "loss.function": adversarial,
    "loss.weight": 0.05,
    "train.optimizer": optax.adamw,
    "split.per_subject": False,
    "split.group": "subject",
}
metrics = eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", {**data, **overrides}))
print(f"F-measure on unseen subjects of {metrics['data']}: {metrics['headline']['mean']:.1f}")
