"""Trains a learner of your own, which tests with a moving average of its weights.

python examples/own_loop.py [STORE]
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import eegjax
from eegjax.models import MLP
from eegjax.preprocessing import band_power

model = MLP(num_classes=2, depth=1)
optimizer = optax.adam(1e-2)


class State(NamedTuple):
    params: Any
    opt_state: Any
    average: Any


def transform(x: jax.Array, fs: float) -> jax.Array:
    return band_power(x, fs, log=True)


def prepare(fold: Any) -> dict[str, np.ndarray]:
    """Fits the scaling on the training windows alone, so that nothing leaks from the test windows."""
    features = np.concatenate([batch["features"] for batch in fold.batches(fold.train)])
    return {"mean": features.mean(axis=0), "sd": features.std(axis=0) + 1e-6}


def scaled(batch: dict[str, Any]) -> jax.Array:
    return (batch["features"] - batch["constants"]["mean"]) / batch["constants"]["sd"]


def init(key: jax.Array, batch: dict[str, Any]) -> State:
    params = model.init(key, scaled(batch))
    return State(params=params, opt_state=optimizer.init(params), average=params)


def step(state: State, batch: dict[str, Any], key: jax.Array) -> tuple[State, dict[str, jax.Array]]:
    def loss_fn(params: Any) -> jax.Array:
        logits = jnp.asarray(model.apply(params, scaled(batch)))
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch["y"]).mean()

    loss, grads = jax.value_and_grad(loss_fn)(state.params)
    updates, opt_state = optimizer.update(grads, state.opt_state)
    params = optax.apply_updates(state.params, updates)
    average = optax.incremental_update(params, state.average, step_size=0.02)
    return State(params=params, opt_state=opt_state, average=average), {"loss": loss}


def predict(state: State, batch: dict[str, Any]) -> Any:
    return model.apply(state.average, scaled(batch))


if len(sys.argv) > 1:
    folds = eegjax.split(eegjax.windows(sys.argv[1], length=4, stride=1), by="subject", folds=3)
else:
    simulated = {"data.simulated": True, "split.per_subject": False, "split.folds": 3}
    folds = list(eegjax.folds(eegjax.load_config("birjandtalab_mlp", simulated)))
learner = eegjax.Learner(init=init, step=step, predict=predict, transform=transform, prepare=prepare)
fitted = eegjax.fit(learner, folds, steps=500)
metrics = eegjax.evaluate(fitted, metric="balanced_accuracy", events=False)
print(f"Balanced accuracy on {metrics['data']}: {metrics['headline']['mean']:.1f}")
