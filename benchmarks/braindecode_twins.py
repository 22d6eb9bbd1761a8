"""Checks that the baseline models give the outputs of braindecode's, on the same random weights.

pip install -e '.[benchmark]' && python -m benchmarks.braindecode_twins
"""

import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from eegjax import models

NAMES = ("EEGNet", "ShallowFBCSPNet", "Deep4Net", "EEGConformer")
_TOLERANCE = 1e-4


def braindecode() -> Any:
    """Imports braindecode. If torchaudio cannot be imported it is mocked, since these models do not use it."""
    try:
        import torchaudio  # noqa: F401
    except (ImportError, OSError):
        sys.modules.update({f"torchaudio{part}": mock.MagicMock() for part in ("", ".functional", ".transforms")})
    import braindecode
    import braindecode.models

    return braindecode


def twin(name: str, samples: int, channels: int, classes: int) -> Any:
    return getattr(braindecode().models, name)(n_chans=channels, n_outputs=classes, n_times=samples)


def difference(name: str, samples: int, channels: int, *, train: bool) -> float:
    """Returns the largest difference in the logits, divided by their standard deviation.

    With `train`, batch norm uses the batch's statistics. Dropout is always off.
    """
    import torch

    random = np.random.default_rng(0)
    ours = getattr(models, name)(3)
    x = random.normal(0.5, 1, (6, samples, channels)).astype(np.float32)
    fresh = jax.jit(ours.init)(jax.random.key(0), x)
    variables = jax.tree.map(lambda leaf: np.array(leaf + random.normal(0, 0.05, leaf.shape), np.float32), fresh)
    theirs = twin(name, samples, channels, 3).eval()
    layers = [each for each in theirs.modules() if hasattr(each, "weight") and hasattr(each, "bias")]
    with torch.no_grad():
        for layer, values in zip(layers, _in_their_order(name, variables), strict=True):
            if layer.bias is not None:
                layer.bias.zero_()
            for key, value in values.items():
                constrained = key == "weight" and hasattr(layer, "parametrizations")
                target = layer.parametrizations.weight.original if constrained else getattr(layer, key)
                target.copy_(torch.tensor(np.array(value)).reshape(target.shape))
            layer.train(train)
        expected = theirs(torch.tensor(x).transpose(1, 2)).numpy()
    with mock.patch("flax.linen.Dropout.__call__", lambda self, x: x), jax.default_matmul_precision("highest"):
        found = jax.jit(lambda: ours.clone(dropout=0.0).apply(variables, x, train, mutable=["batch_stats"])[0])()
    return float(np.abs(found - expected).max() / expected.std())


def _in_their_order(name: str, variables: Any) -> Iterator[dict[str, np.ndarray]]:
    params = variables["params"]

    def norm(layer: str) -> dict[str, np.ndarray]:
        own, running = params[layer], variables["batch_stats"][layer]
        statistics = {"running_mean": running["mean"], "running_var": running["variance"]}
        return {"weight": own["scale"], "bias": own["offset"], **statistics}

    def dense(own: Any) -> dict[str, np.ndarray]:
        return {"weight": own["kernel"].reshape(-1, own["bias"].size).T, "bias": own["bias"]}

    def head(features: int) -> dict[str, np.ndarray]:
        return {"weight": params["head"]["kernel"].reshape(-1, features, 3).T, "bias": params["head"]["bias"]}

    if name == "EEGNet":
        kernels = [{"weight": params[f"{each}_kernel"].T} for each in ("temporal", "spatial", "depthwise", "pointwise")]
        yield from (kernels[0], norm("temporal_norm"), kernels[1], norm("spatial_norm"), *kernels[2:])
        yield from (norm("separable_norm"), head(16))
        return
    yield from ({"weight": params["filters"][f"{each}_kernel"].T} for each in ("temporal", "spatial"))
    yield norm("norm_0" if name == "Deep4Net" else "norm")
    if name == "Deep4Net":
        for block in (1, 2, 3):
            yield from ({"weight": params[f"block_{block}_kernel"].T}, norm(f"norm_{block}"))
    if name != "EEGConformer":
        yield head(200 if name == "Deep4Net" else 40)
        return
    yield dense(params["tokens"])
    for layer in range(6):
        first, second = (params[f"{each}_norm_{layer}"] for each in ("attention", "widen"))
        yield {"weight": first["scale"], "bias": first["bias"]}
        yield from (dense(params[f"attention_{layer}"][part]) for part in ("key", "query", "value", "out"))
        yield {"weight": second["scale"], "bias": second["bias"]}
        yield from (dense(params[f"{each}_{layer}"]) for each in ("widen", "narrow"))
    yield from (dense(params[each]) for each in ("hidden_0", "hidden_1", "head"))


def main() -> None:
    worst = 0.0
    for name in NAMES:
        found = [difference(name, 512, 18, train=False), difference(name, 700, 3, train=True)]
        print(f"{name}: {found[0]:.0e} in testing, {found[1]:.0e} on the batch's statistics", flush=True)
        worst = max(worst, *found)
    if not worst < _TOLERANCE:
        raise SystemExit("A model is not the same as braindecode's.")


if __name__ == "__main__":
    main()
