"""Trains a context network for each model of `detector` runs, on the subjects that this model was trained on.

python -m benchmarks.train_context RUN [RUN ...] --out=OUT [--final=pretrained-v2]

The runs must split the same data. OUT gets a folder for each run, with a model file for each fold. With `--final`,
that model gets a context network too, from all the data, and joins the folds of the first run.
"""

import argparse
import concurrent.futures
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import eegjax
from benchmarks import spliced_eeg
from benchmarks.detector_cases import recordings_of
from benchmarks.spliced_eeg import MAX_CHANNELS, SECONDS, UNSURE, Example
from eegjax.data.montages import neighbour_weights
from eegjax.detection.context import read_windows
from eegjax.detection.loading import load_models
from eegjax.detection.trained_model import TrainedModel
from eegjax.launch.devices import set_up_jax
from eegjax.models.context_net import ContextNet
from eegjax.models.rhythm_deep_set import Readings

EXAMPLES = 6000
STEPS = 1500
# This lets one threshold suit both networks, since `predict` and exports run only the first.
_LOGIT_SHIFT = 1.0
_WINDOW_SECONDS = 8
_WINDOWS = SECONDS - _WINDOW_SECONDS + 1
_CHANNEL_COUNTS = (1, 2, 6, 12, MAX_CHANNELS)  # Examples are padded to one of these, so that few programs compile.


def held_out_arrays(runs: Sequence[Sequence[TrainedModel]], examples: Sequence[Example]) -> dict[str, np.ndarray]:
    """Has each example read by a fold that was not trained on its subject. The runs take turns.

    The context network thus learns from the mistakes that the window network makes on new people and new amplifiers.
    """

    def read(number: int) -> dict[str, np.ndarray]:
        example = examples[number]
        folds = runs[number % len(runs)]
        return _arrays_of(example, next(fold for fold in folds if example.subject not in _trained_subjects(fold)))

    with concurrent.futures.ThreadPoolExecutor(jax.local_device_count()) as threads:
        rows = list(threads.map(read, range(len(examples))))
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _trained_subjects(model: TrainedModel) -> Sequence[str]:
    return model.provenance.trained_subjects or ()


def _arrays_of(example: Example, model: TrainedModel) -> dict[str, np.ndarray]:
    """Runs the window network over an example. Returns its readings, with `neighbours` and `labels`."""
    count = len(example.channels)
    padded = next(size for size in _CHANNEL_COUNTS if size >= count)
    is_recorded = np.isfinite(example.signal[:: spliced_eeg.FS, 0])[_WINDOW_SECONDS - 1 :]
    signal = np.pad(np.nan_to_num(example.signal), ((0, 0), (0, padded - count)))
    network = model.network
    readings = read_windows(network.pipeline, network.weights, signal[None], np.tile(is_recorded[:, None], padded))
    arrays = {name: np.asarray(array, np.float16) for name, array in readings._asdict().items()}
    for name in ("logit_alone", "descriptors", "present"):
        arrays[name] = np.pad(arrays[name], [(0, 0), (0, MAX_CHANNELS - padded), (0, 0)][: arrays[name].ndim])
    arrays["neighbours"] = np.pad(neighbour_weights(example.channels), [(0, 0), *[(0, MAX_CHANNELS - count)] * 2])
    arrays["labels"] = np.where(is_recorded, example.labels[_WINDOW_SECONDS // 2 :][:_WINDOWS], UNSURE)
    return arrays


def make_learner(steps: int) -> eegjax.Learner:
    network = ContextNet()
    schedule = optax.warmup_cosine_decay_schedule(0, 5e-3, steps // 20, steps)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adamw(schedule, weight_decay=0.1))

    def readings_in(batch: dict[str, Any]) -> Readings:
        return Readings(*(batch[name].astype(jnp.float32) for name in Readings._fields))

    def init(key: jax.Array, batch: dict[str, Any]) -> dict[str, Any]:
        first = jax.tree.map(lambda array: array[0], (readings_in(batch), batch["neighbours"]))
        params = network.init(key, *first, jnp.array(True))["params"]
        return {"params": params, "opt_state": optimizer.init(params)}

    def loss_fn(params: Any, batch: dict[str, Any], key: jax.Array) -> jax.Array:
        readings = readings_in(batch)
        # The window network's log odds are higher for some people than for others.
        shift = jax.random.normal(key, (len(readings.logit), 1, 1)) * 0.7
        readings = readings._replace(logit=readings.logit + shift, logit_alone=readings.logit_alone + shift)
        look_ahead = jnp.arange(len(shift)) % 2 == 0
        apply = jax.vmap(network.apply, in_axes=(None, 0, 0, 0))
        logits = jnp.asarray(apply({"params": params}, readings, batch["neighbours"], look_ahead))
        return jax.vmap(_loss)(logits, batch["labels"]).mean()

    def step(state: dict[str, Any], batch: dict[str, Any], key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        loss, grads = jax.value_and_grad(loss_fn)(state["params"], batch, key)
        updates, opt_state = optimizer.update(grads, state["opt_state"], state["params"])
        return {"params": optax.apply_updates(state["params"], updates), "opt_state": opt_state}, {"loss": loss}

    return eegjax.Learner(init, step)


def _loss(logits: jax.Array, labels: jax.Array) -> jax.Array:
    """Weighs each seizure alike, whatever its length, and adds a loss on the peak of the seizure and of the rest.

    Event scores count a seizure as found if any part of it alarms, and count one loud moment as a false alarm.
    """
    total = jnp.zeros(())
    for label in (0, 1):
        is_own = labels == label
        count = jnp.maximum(is_own.sum(), 1)
        by_second = jnp.sum(optax.sigmoid_binary_cross_entropy(logits, label) * is_own) / count
        peak = jnp.sum(jax.nn.softmax(jnp.where(is_own, logits, -1e4)) * logits)
        total += is_own.any() * (by_second + 0.5 * optax.sigmoid_binary_cross_entropy(peak, label))
    return total


def with_context(
    models: Sequence[TrainedModel], arrays: dict[str, np.ndarray], subjects: Sequence[str], *, steps: int
) -> list[TrainedModel]:
    """Trains a context network for each model, on the rows of the subjects that it was trained on."""
    rows = [np.isin(subjects, _trained_subjects(model)) for model in models]
    folds = [{name: array[is_seen] for name, array in arrays.items()} for is_seen in rows]
    fitted = eegjax.fit(make_learner(steps), folds, steps=steps, batch_size=16)
    return [_with_params(model, fold.state["params"]) for model, fold in zip(models, fitted)]


def _with_params(model: TrainedModel, params: dict[str, Any]) -> TrainedModel:
    """Returns a new model, which has neither the name nor the measured curves of the one that it is built on."""
    params = {**params, "head": {**params["head"], "bias": params["head"]["bias"] + _LOGIT_SHIFT}}
    return dataclasses.replace(
        model,
        network=dataclasses.replace(model.network, context=params),
        alarm=dataclasses.replace(model.alarm, curves=()),
        provenance=dataclasses.replace(model.provenance, name=None),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a finished run of the detector config")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--final", type=Path, help="a model that was trained on all of the runs' data")
    arguments = parser.parse_args()
    set_up_jax()

    examples = spliced_eeg.examples_from(spliced_eeg.people_in(recordings_of(arguments.runs[0])), EXAMPLES, seed=0)
    subjects = [example.subject for example in examples]
    runs = [[model for model in load_models(run) if model.provenance.tested_on] for run in arguments.runs]
    arrays = held_out_arrays(runs, examples)
    for run, folds in zip(arguments.runs, runs):
        models = {f"fold-{number:03d}": model for number, model in enumerate(folds)}
        if arguments.final and run == arguments.runs[0]:
            (models["final"],) = load_models(arguments.final)
        folder = arguments.out / run.name
        folder.mkdir(parents=True, exist_ok=True)
        for name, model in zip(models, with_context(list(models.values()), arrays, subjects, steps=STEPS)):
            model.save(folder / f"{name}.npz")


if __name__ == "__main__":
    main()
