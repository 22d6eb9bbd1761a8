"""Trains with a loop of your own, on the folds that a run would use.

python examples/own_loop.py [STORE]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.metrics import balanced_accuracy_score

import eegjax
from eegjax.models import MLP
from eegjax.preprocessing import band_power

data = {"data.path": sys.argv[1]} if len(sys.argv) > 1 else {"data.simulated": True}
config = eegjax.load_config("birjandtalab_mlp", {**data, "split.per_subject": False, "split.folds": 3})
model = MLP(num_classes=2, depth=1)
optimizer = optax.adam(1e-2)


def loss(variables: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    logits = jnp.asarray(model.apply(variables, x))
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


@jax.jit
def step(variables: Any, opt_state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
    grads = jax.grad(loss)(variables, x, y)
    updates, opt_state = optimizer.update(grads, opt_state)
    return optax.apply_updates(variables, updates), opt_state


scores = []
for fold in eegjax.folds(config):
    x_train = np.asarray(band_power(fold.train.x, fold.fs, log=True))
    x_test = np.asarray(band_power(fold.test.x, fold.fs, log=True))
    # The scaling is fitted on the training windows alone, so that nothing leaks from the test windows.
    mean = x_train.mean(axis=0)
    sd = x_train.std(axis=0) + 1e-6
    x_train = (x_train - mean) / sd
    x_test = (x_test - mean) / sd

    variables = model.init(jax.random.key(0), x_train[:1])
    opt_state = optimizer.init(variables)
    for rows in np.random.default_rng(0).integers(len(x_train), size=(300, 32)):
        variables, opt_state = step(variables, opt_state, x_train[rows], fold.train.y[rows])
    predicted = np.asarray(model.apply(variables, x_test)).argmax(axis=-1)
    scores.append(balanced_accuracy_score(fold.test.y, predicted))

name = sys.argv[1] if len(sys.argv) > 1 else "SIMULATED EEG"
print(f"Balanced accuracy on {name}: {100 * np.mean(scores):.1f}")
