"""The `eegjax export` command."""

import argparse

from eegjax.cli.console import say
from eegjax.detection.descriptions import alarm_caveat, training_data
from eegjax.detection.detector import DISCLAIMER
from eegjax.detection.export import export_models
from eegjax.detection.loading import choose_models, load_models
from eegjax.errors import UserError, warn

_FORMAT = "a serialized `jax.export` function"
# A name such as model.v2 promises nothing, so only the suffixes of other known formats are refused.
_OTHER_FORMATS = (
    *(".onnx", ".ort", ".tflite", ".lite", ".litert", ".tf", ".tfjs", ".pb", ".savedmodel", ".keras", ".h5", ".hdf5"),
    *(".pt", ".pt2", ".pte", ".ptl", ".pth", ".ts", ".torchscript", ".ckpt", ".safetensors", ".gguf", ".msgpack"),
    *(".mlmodel", ".mlpackage", ".coreml", ".engine", ".trt", ".plan", ".xml", ".pmml", ".mlir", ".wasm", ".so"),
    *(".npz", ".npy", ".mat", ".pkl", ".pickle", ".joblib", ".json", ".yaml", ".txt", ".py", ".c", ".h"),
    *(".zip", ".tar", ".gz", ".tgz"),
)


def main(arguments: argparse.Namespace) -> int:
    out = arguments.out
    if out.suffix.lower() in _OTHER_FORMATS:
        raise UserError(
            f"--out ends in {out.suffix}, but eegjax writes only JAX's own format, {_FORMAT}. "
            f"Name it {out.with_suffix('.jax')}."
        )
    models = choose_models(load_models(arguments.model), arguments.subject)
    if out.exists() and not out.with_name(out.name + ".json").exists():
        raise UserError(f"{out} exists and is not an earlier export. Choose another --out.")
    if caveat := alarm_caveat(models[0].network):
        warn(caveat)
    if models[0].network.context:
        warn("An export judges each window alone. It has no context network, so its alarms differ from `detect`'s.")
    description = export_models(models, out)
    say(f"Wrote {out}, {_FORMAT}, trained on {training_data(models)}. {description} gives its input.\n{DISCLAIMER}")
    return 0
