"""Times the steps of a hand-written learner for the P-1D-CNN under `fit`, beside those of a run of its config.

python -m benchmarks.own_learner [--data=BONN] [--rounds=7]
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import optax

import eegjax
from benchmarks.measure import median_and_range
from eegjax.launch.devices import set_up_jax
from eegjax.models import P1DCNN
from eegjax.preprocessing import zscore

_STEPS = 2200
_STEPS_IN_CALL = 200
_FOLDS = 2


def hand_written(num_classes: int) -> eegjax.Learner:
    model = P1DCNN(num_classes)
    optimizer = optax.adam(3e-3)

    def init(key: jax.Array, batch: dict[str, Any]) -> Any:
        variables = model.init(key, batch["x"], train=False)
        return variables["params"], variables["batch_stats"], optimizer.init(variables["params"])

    def step(state: Any, batch: dict[str, Any], key: jax.Array) -> Any:
        params, batch_stats, opt_state = state

        def loss_fn(params: Any) -> Any:
            variables = {"params": params, "batch_stats": batch_stats}
            x = zscore(batch["x"])
            logits, updated = model.apply(variables, x, train=True, mutable="batch_stats", rngs={"dropout": key})
            return optax.softmax_cross_entropy_with_integer_labels(logits, batch["y"]).mean(), updated["batch_stats"]

        (loss, batch_stats), grads = jax.value_and_grad(loss_fn, has_aux=True)(params)
        updates, opt_state = optimizer.update(grads, opt_state)
        return (optax.apply_updates(params, updates), batch_stats, opt_state), {"loss": loss}

    return eegjax.Learner(init=jax.jit(init), step=jax.jit(step))


def milliseconds_per_step(train: Callable[[Callable[[Any], None]], object]) -> float:
    """Times the steps between the first and the last entry of the log, which leaves out compiling."""
    times: list[float] = []
    train(lambda entry: times.append(time.perf_counter()))
    return 1000 * (times[-1] - times[0]) / (_STEPS - _STEPS_IN_CALL) / _FOLDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the Bonn data; by default it is simulated")
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    set_up_jax()
    data = {"data.path": arguments.data} if arguments.data else {"data.simulated": True}
    folds = list(eegjax.folds(eegjax.load_config("ullah_p1dcnn", {**data, "split.max_folds": _FOLDS})))
    config = eegjax.load_config("ullah_p1dcnn", {**data, "split.max_folds": _FOLDS, "train.steps": _STEPS})
    learner = hand_written(len(folds[0].classes))

    def run(callback: Callable[[Any], None]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            eegjax.run(config, folder, callback=callback, progress=False)

    def fit(callback: Callable[[Any], None]) -> None:
        eegjax.fit(learner, folds, _STEPS, batch_size=config.train.batch_size, callback=callback, progress=False)

    rounds = [(milliseconds_per_step(run), milliseconds_per_step(fit)) for _ in range(arguments.rounds)]
    for name, times in zip(("run", "hand-written"), zip(*rounds)):
        print(f"{name}: {median_and_range(times)} ms for a step of one fold")
    print(f"The hand-written learner takes {statistics.median(own / ours for ours, own in rounds):.2f} times as long.")


if __name__ == "__main__":
    main()
