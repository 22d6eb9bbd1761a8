"""Pretrains an encoder without labels, and then measures the score against the fraction of labels that is used.

python examples/pretraining.py STORE [--seeds 0 1 2] [--shares 0.01 0.1 1]
"""

import argparse
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import eegjax
from eegjax import ops


class Encoder(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        batch, _, channels = x.shape
        x = jnp.arcsinh((x - x.mean(axis=1, keepdims=True)) / 30).swapaxes(1, 2).reshape(batch * channels, -1, 1)
        for layer, (taps, features) in enumerate([(12, 16), (6, 32)]):
            kernel = self.param(f"kernel_{layer}", nn.initializers.he_normal(), (taps, x.shape[-1], features))
            x = nn.relu(ops.conv(x, kernel, stride=4))
        x = nn.relu(nn.Dense(32)(jnp.log(x.mean(axis=1) + 0.01))).reshape(batch, channels, -1)
        return jnp.concatenate([x.mean(axis=1), x.max(axis=1)], axis=-1)


class Classifier(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.Dense(self.num_classes, kernel_init=nn.initializers.zeros)(Encoder(name="encoder")(x))


model = nn.Sequential([Encoder(), nn.Dense(32)])
optimizer = optax.adam(3e-3)


def init(key: jax.Array, batch: dict[str, Any]) -> dict[str, Any]:
    params = model.init(key, batch["x"])["params"]
    return {"params": params, "opt_state": optimizer.init(params)}


def step(state: dict[str, Any], batch: dict[str, Any], key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
    def loss_fn(params: Any) -> jax.Array:
        # The two halves of a window should be more alike than halves of different windows.
        first, second = (jnp.asarray(model.apply({"params": params}, x)) for x in jnp.split(batch["x"], 2, axis=1))
        similarity = optax.cosine_similarity(first[:, None], second[None], epsilon=1e-6)
        return optax.softmax_cross_entropy_with_integer_labels(similarity / 0.1, jnp.arange(len(first))).mean()

    loss, grads = jax.value_and_grad(loss_fn)(state["params"])
    updates, opt_state = optimizer.update(grads, state["opt_state"])
    return {"params": optax.apply_updates(state["params"], updates), "opt_state": opt_state}, {"loss": loss}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("store")
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
parser.add_argument("--shares", type=float, nargs="+", default=[0.01, 0.1, 1])
parser.add_argument("--folds", type=int, default=5)
parser.add_argument("--steps", type=int, default=400)
arguments = parser.parse_args()

data = {"data.path": arguments.store, "data.fs": 64, "window.unit": "seconds", "window.length": 2}
data |= {"split.group": "subject", "split.folds": arguments.folds}
config = eegjax.base_config()
config.update_from_flattened_dict(data)

# Each fold of each seed gets an encoder that has not seen its test subjects.
unlabelled = eegjax.windows(arguments.store, length=4, stride=0.5, fs=64, labels=None)
subsets = []
for config.seed in arguments.seeds:
    subsets += [unlabelled.take(~np.isin(unlabelled.subjects, fold.test.subjects)) for fold in eegjax.folds(config)]
eegjax.fit(eegjax.Learner(init, step), subsets, steps=3 * arguments.steps, workdir="runs/pretraining/encoders")

config.model.module = Classifier
config.train.update(steps=arguments.steps, learning_rate=3e-3, schedule="cosine", balance=True)
config.eval.update(metric="balanced_accuracy", events=False)
starts: dict[str, dict[str, Any]] = {
    "random": {},
    "pretrained": {"train.init_from": "runs/pretraining/encoders::params/layers_0", "train.init_only": "encoder"},
}
for name, keys in starts.items():
    grid = {"split.train_share": arguments.shares}
    rows = eegjax.sweep(config, grid, f"runs/pretraining/{name}", seeds=arguments.seeds, overrides=keys)
    for share in arguments.shares:
        scores = [f"{row['score']:.1f}" for row in rows if row["split.train_share"] == share]
        print(f"Balanced accuracy on {rows[0]['data']}, {name}, with {share:.0%} of the labels: {' '.join(scores)}")
