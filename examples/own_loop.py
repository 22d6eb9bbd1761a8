"""A training loop of one's own, on the folds that a run would use.

python examples/own_loop.py [STORE]
"""

import sys
from typing import Any

import jax
import numpy as np
import optax

import eegjax
from eegjax.models import MLP
from eegjax.preprocessing import band_power

data = {"data.path": sys.argv[1]} if len(sys.argv) > 1 else {"data.simulated": True}
config = eegjax.load_config("birjandtalab_mlp", {**data, "split.per_subject": False, "split.folds": 3})
model, optimizer = MLP(num_classes=2, depth=1), optax.adam(1e-2)


@jax.jit
def step(variables: Any, moments: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
    def loss(variables: Any) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(jax.numpy.asarray(model.apply(variables, x)), y).mean()

    updates, moments = optimizer.update(jax.grad(loss)(variables), moments)
    return optax.apply_updates(variables, updates), moments


scores = []
for fold in eegjax.folds(config):
    train, test = (np.asarray(band_power(side.x, fold.fs, log=True)) for side in (fold.train, fold.test))
    # The scaling comes from the training side alone.
    mean, sd = train.mean(0), train.std(0) + 1e-6
    variables = model.init(jax.random.key(0), train[:1])
    moments = optimizer.init(variables)
    for rows in np.random.default_rng(0).integers(len(train), size=(300, 32)):
        variables, moments = step(variables, moments, (train[rows] - mean) / sd, fold.train.y[rows])
    right = np.asarray(model.apply(variables, (test - mean) / sd)).argmax(-1) == fold.test.y
    scores.append(np.mean([right[fold.test.y == label].mean() for label in (0, 1)]))
print(f"Balanced accuracy on {sys.argv[1] if len(sys.argv) > 1 else 'SIMULATED EEG'}: {100 * np.mean(scores):.1f}")
