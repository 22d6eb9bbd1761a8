import jax
import jax.numpy as jnp
import optax

import eegjax


def predict(state, batch):
    return jnp.log(batch["x"].std(axis=1) / 20) @ state["kernel"]


def make_learner():
    def step(state, batch, key):
        def loss(state):
            return optax.softmax_cross_entropy_with_integer_labels(predict(state, batch), batch["y"]).mean()

        value, gradient = jax.value_and_grad(loss)(state)
        return jax.tree.map(lambda old, slope: old - slope, state, gradient), {"loss": value}

    return eegjax.Learner(lambda key, batch: {"kernel": jnp.eye(2)}, step, predict)
