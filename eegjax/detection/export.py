"""Exporting a detector as a StableHLO function that runs with JAX alone."""

from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import export

from eegjax.detection.descriptions import alarm_label, training_data
from eegjax.detection.detector import DISCLAIMER, Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.files import atomic, write_json

PLATFORMS = ("cpu", "cuda", "tpu")


def export_models(models: Sequence[TrainedModel], path: Path) -> Path:
    """Writes the function from windows in µV to class probabilities. Returns the JSON file that describes it."""
    network = models[0].network
    pipeline = network.pipeline.plain_form()

    def probabilities(windows: jax.Array) -> jax.Array:
        by_model = jnp.stack([pipeline.probabilities(model.network.weights, windows) for model in models])
        return by_model.mean(axis=0 if pipeline.num_frames else (0, 2))

    def one_by_one(windows: jax.Array) -> jax.Array:
        return jax.lax.map(lambda window: probabilities(window[None])[0], windows)

    # A function cannot take names, so a model that reads them is exported for the channels that it was trained on.
    any_channels = network.any_channels and not pipeline.channel_names
    channels = "channel" if any_channels else len(network.channels)
    windows = jax.ShapeDtypeStruct(export.symbolic_shape(f"batch, {pipeline.length}, {channels}"), np.float32)
    try:
        exported = export.export(jax.jit(probabilities), platforms=PLATFORMS)(windows)
    except (TypeError, jax.errors.InconclusiveDimensionOperation):
        # A user's module may need its batch size as a number, and not as a symbol.
        exported = export.export(jax.jit(one_by_one), platforms=PLATFORMS)(windows)
    with atomic(path) as file:
        file.write(exported.serialize())

    detector = Detector(models)
    attributes = (
        "fs",
        "window",
        "frames",
        "channels",
        "classes",
        "hop",
        "smoothing",
        "threshold",
        "hysteresis",
        "least_duration",
        "merge",
    )
    description = {
        "format": "eegjax-export",
        "version": 1,
        "model": detector.name,
        **{name: getattr(detector, name) for name in attributes},
        "positive": network.positive,
        "alarm_classes": network.alarm_classes or [network.positive],
        "alarm_label": alarm_label(network),
        "any_channels": any_channels,
        "data": training_data(models),
        "notice": DISCLAIMER,
    }
    description_path = path.with_name(path.name + ".json")
    write_json(description_path, description)
    return description_path
