"""The way from a window in µV to class probabilities: filters, features, scaling, model."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.config.imports import bind, import_object
from eegjax.errors import UserError
from eegjax.models.output import Output
from eegjax.preprocessing import band_pass, notch

# {"variables": a Flax module's, "shift": ..., "scale": ...}: all that is fitted to the training data.
Weights = dict[str, Any]
Arguments = tuple[tuple[str, Any], ...]
_VALUES_IN_BATCH = 2**20


def frozen(value: Any) -> Any:
    """`value` with dicts and lists as tuples, so that it can key a compiled program."""
    if isinstance(value, Mapping):
        return tuple((key, frozen(item)) for key, item in sorted(value.items()))
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


@dataclasses.dataclass(frozen=True)
class Pipeline:
    """Holds no weights. Equal pipelines share their compiled programs."""

    fs: float
    length: int
    num_classes: int
    module: str
    module_arguments: Arguments = ()
    function: str | None = None
    function_arguments: Arguments = ()
    low: float | None = None
    high: float | None = None
    notch: float | None = None
    carry: int | None = None

    @functools.cached_property
    def model(self) -> nn.Module:
        kind = import_object(self.module)
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise UserError(f"model.module is {self.module}, which is not a flax.linen.Module.")
        offered = {"num_classes": self.num_classes, "fs": self.fs}
        return kind(**bind(kind, "model", self.module_arguments, offered, skip=0))

    @functools.cached_property
    def _feature_function(self) -> Callable[[Array], Array]:
        if self.function is None:
            return lambda x: x
        function = import_object(self.function)
        return functools.partial(function, **bind(function, "features", self.function_arguments, {"fs": self.fs}, 1))

    def features(self, windows: Array) -> Array:
        """The part that has nothing fitted, on (batch, time, channel)."""
        windows = band_pass(windows, self.fs, self.low, self.high)
        if self.notch is not None:
            windows = notch(windows, self.fs, self.notch)
        features = self._feature_function(windows)
        if features.ndim == 2:
            features = features[..., None]
        if features.ndim != 3 or features.shape[0] != windows.shape[0]:
            raise UserError(f"{self.function} must map (batch, time, channel) to (batch, n, m), not {features.shape}.")
        return features

    def feature_shape(self, channels: int) -> tuple[int, ...]:
        return jax.eval_shape(self.features, jax.ShapeDtypeStruct((1, self.length, channels), jnp.float32)).shape[1:]

    def batch_size(self, channels: int) -> int:
        """How many windows to run at once outside training: a power of four."""
        return next((n for n in (256, 64, 16, 4) if n * self.length * channels <= _VALUES_IN_BATCH), 1)

    def init(self, key: Array, channels: int) -> Any:
        steps, width = self.feature_shape(channels)
        if self.carry and not hasattr(self.model, "initial_state"):
            raise UserError(f"train.carry is set, but {self.module} has no initial_state(). Set it to None.")
        if self.carry and self.carry > steps:
            raise UserError(f"train.carry is {self.carry}, more than the window's {steps} samples.")
        variables = self.model.init(key, jnp.zeros((2, self.carry or steps, width)), train=False)
        return {name: collection for name, collection in variables.items() if name != "intermediates"}

    def initial_state(self, batch_size: int) -> Any:
        return self.model.initial_state(batch_size) if self.carry else None

    def apply(self, variables: Any, x: Array, state: Any = None, key: Array | None = None) -> tuple[Output, Any]:
        """Runs the model, in training mode if it gets a `key`. Also returns the collections that it updated."""
        train = key is not None
        output, updated = self.model.apply(
            variables,
            x,
            train=train,
            rngs={"params": key, "dropout": key} if key is not None else None,
            mutable=[name for name in variables if train and name != "params"],
            **({"state": state} if self.carry else {}),
        )
        output = output if isinstance(output, Output) else Output(output)
        if output.logits.shape != (x.shape[0], self.num_classes):
            raise UserError(
                f"{self.module} must return logits of shape (batch, num_classes), not {output.logits.shape}."
            )
        return output, updated

    def inputs(self, weights: Weights, windows: Array) -> Array:
        return (self.features(windows) - weights["shift"]) / weights["scale"]

    def probabilities(self, weights: Weights, windows: Array) -> Array:
        """(batch, step, class), with a step for each `carry` samples, or else one. Their mean is the window's."""
        x = self.inputs(weights, windows)
        if not self.carry:
            return jax.nn.softmax(self.apply(weights["variables"], x)[0].logits)[:, None]

        def step(state: Any, piece: Array) -> tuple[Any, Array]:
            output, _ = self.apply(weights["variables"], piece, state)
            return output.state, jax.nn.softmax(output.logits)

        count = x.shape[1] // self.carry
        pieces = x[:, : count * self.carry].reshape(x.shape[0], count, self.carry, x.shape[2])
        return jax.lax.scan(step, self.initial_state(x.shape[0]), pieces.swapaxes(0, 1))[1].swapaxes(0, 1)


compiled_features = jax.jit(Pipeline.features, static_argnums=0)
compiled_probabilities = jax.jit(Pipeline.probabilities, static_argnums=0)


def map_batches(function: Callable[[np.ndarray], Array], batches: Iterable[np.ndarray]) -> np.ndarray:
    """Joins `function` of each batch, padded to a power of four so that few shapes are compiled."""
    # One buffer: small arrays kept among the large batches would stop the allocator from reusing their space.
    joined = bytearray()
    for batch in batches:
        size = len(batch)
        padding = 4 ** (((size - 1).bit_length() + 1) // 2) - size
        padded = np.concatenate([batch, np.repeat(batch[-1:], padding, 0)]) if padding else batch
        result = np.asarray(function(padded))[:size]
        joined += result.tobytes()
    return np.frombuffer(joined, result.dtype).reshape(-1, *result.shape[1:])
