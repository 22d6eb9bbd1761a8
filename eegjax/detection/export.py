"""A detector as a StableHLO function that runs with JAX alone."""

from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import export

from eegjax.detection.detector import DISCLAIMER, Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.files import atomic, write_json

PLATFORMS = ("cpu", "cuda", "tpu")


def export_models(models: Sequence[TrainedModel], path: Path) -> Path:
    """Writes the function from windows in µV to class probabilities. Returns the JSON file that describes it."""
    first, detector = models[0], Detector(models)
    pipeline = first.pipeline.plain_form()

    def probabilities(windows: jax.Array) -> jax.Array:
        return jnp.mean(jnp.stack([pipeline.probabilities(model.weights, windows) for model in models]), (0, 2))

    shape = export.symbolic_shape(
        f"batch, {pipeline.length}, {'channel' if first.any_channels else len(first.channels)}"
    )
    try:
        exported = export.export(jax.jit(probabilities), platforms=PLATFORMS)(jax.ShapeDtypeStruct(shape, np.float32))
    except (TypeError, jax.errors.InconclusiveDimensionOperation):
        # A user's module may need its batch size as a number. It then gets one window at a time.
        one_by_one = jax.jit(lambda windows: jax.lax.map(lambda x: probabilities(x[None])[0], windows))
        exported = export.export(one_by_one, platforms=PLATFORMS)(jax.ShapeDtypeStruct(shape, np.float32))
    with atomic(path) as file:
        file.write(exported.serialize())
    about = {name: getattr(detector, name) for name in ("fs", "window", "channels", "classes", "hop", "smoothing")}
    about.update(threshold=detector.threshold, positive=first.positive, any_channels=first.any_channels)
    about.update({name: getattr(detector, name) for name in ("hysteresis", "least_duration", "merge")})
    about.update(data=first.data, notice=DISCLAIMER)
    description = path.with_name(path.name + ".json")
    write_json(description, {"format": "eegjax-export", "version": 1, **about})
    return description
