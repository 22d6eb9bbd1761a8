"""The way from a window in µV to class probabilities: filters, features, scaling, model."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers.forms import stored, use_cpu_form
from eegjax.models.output import Output
from eegjax.parts import Part
from eegjax.preprocessing import band_pass, notch
from eegjax.training.expectations import expect_array
from eegjax.training.networks import Linen, Nnx, make_network

# {"variables": a Flax module's, "shift": ..., "scale": ...}: all that is fitted to the training data.
Weights = dict[str, Any]
_VALUES_IN_BATCH = 2**20


class Applied(NamedTuple):
    output: Output
    returned: Any  # as the module gave it
    updated: dict[str, Any]
    sown: dict[str, Array]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pipeline:
    """Holds no weights. Equal pipelines share their compiled programs."""

    fs: float
    length: int
    channels: int
    num_classes: int
    module: Part
    function: Part | None = None
    low: float | None = None
    high: float | None = None
    notch: float | None = None
    carry: int | None = None
    num_subjects: int | None = None  # for a module that asks

    @functools.cached_property
    def network(self) -> Linen | Nnx:
        steps, width = self.feature_shape
        offered = {
            "num_classes": self.num_classes,
            "fs": self.fs,
            "in_features": width,
            "input_shape": (self.carry or steps, width),
            "channels": self.channels,
            "num_subjects": self.num_subjects,
        }
        return make_network(self.module, offered)

    @property
    def model(self) -> Any:
        return self.network.module

    @functools.cached_property
    def feature_shape(self) -> tuple[int, ...]:
        # A new function each time: JAX would otherwise remember the shape that an earlier definition gave.
        windows = jax.ShapeDtypeStruct((2, self.length, self.channels), jnp.float32)
        return jax.eval_shape(lambda x: self.features(x), windows).shape[1:]

    @property
    def pieces(self) -> int:
        """The number of steps in which a window is fed."""
        return self.feature_shape[0] // self.carry if self.carry else 1

    def plain_form(self) -> "Pipeline":
        """As an accelerator would run it."""
        if not self.module.takes("cpu_form"):
            return self
        return dataclasses.replace(self, module=self.module.with_arguments(cpu_form=False))

    def features(self, windows: Array) -> Array:
        """The part that has nothing fitted, on (batch, time, channel)."""
        windows = band_pass(windows, self.fs, self.low, self.high)
        if self.notch is not None:
            windows = notch(windows, self.fs, self.notch)
        if self.function is None:
            return windows
        features = self.function(windows, fs=self.fs)
        shapes = [(windows.shape[0], None, None), (windows.shape[0], None)]
        expect_array(self.function, "one array of shape (batch, n, m) or (batch, n)", features, shapes)
        return features[..., None] if features.ndim == 2 else features

    def batch_size(self, channels: int | None = None) -> int:
        """How many windows to run at once outside training: a power of four."""
        values = self.length * (channels or self.channels)
        return next((n for n in (256, 64, 16, 4) if n * values <= _VALUES_IN_BATCH), 1)

    def init(self, key: Array) -> Any:
        steps, width = self.feature_shape
        if self.carry and not hasattr(self.model, "initial_state"):
            raise UserError(f"train.carry is set, but {self.module.label} has no initial_state(). Set it to None.")
        if self.carry and self.carry > steps:
            raise UserError(f"train.carry is {self.carry}, more than the window's {steps} samples.")
        variables = self.network.init(key, jnp.zeros((2, self.carry or steps, width)))
        if "params" not in variables:
            raise UserError(f"{self.module.label} has no parameters, so there is nothing to train.")
        return variables

    def initial_state(self, batch_size: int) -> Any:
        return self.model.initial_state(batch_size) if self.carry else None

    def apply(self, variables: Any, x: Array, state: Any = None, key: Array | None = None) -> Applied:
        """Runs the model, in training mode if it gets a `key`."""
        result = self.network.apply(variables, x, key, **({"state": state} if self.carry else {}))
        output, shape = _as_output(result.returned), (x.shape[0], self.num_classes)
        wanted = f"logits of shape (batch, num_classes) = {shape}, alone or as `logits` in an Output or a dict"
        expect_array(self.module, wanted, output.logits, [shape])
        if output.members is not None:
            expect_array(self.module, "members of shape (member, batch, class)", output.members, [(None, *shape)])
        if output.reconstruction is not None:
            wanted = f"a reconstruction shaped like its input, {x.shape}"
            expect_array(self.module, wanted, output.reconstruction, [x.shape])
        return Applied(output, result.returned, result.updated, result.sown)

    def inputs(self, weights: Weights, windows: Array) -> Array:
        return (self.features(windows) - weights["shift"]) / weights["scale"]

    def logits(self, weights: Weights, windows: Array) -> Array:
        """(batch, step, class), with a step for each `carry` samples, or else one."""
        x = self.inputs(weights, windows)
        if not self.carry:
            return self.apply(weights["variables"], x).output.logits[:, None]

        def step(state: Any, piece: Array) -> tuple[Any, Array]:
            output = self.apply(weights["variables"], piece, state).output
            return output.state, output.logits

        pieces = x[:, : self.pieces * self.carry].reshape(x.shape[0], self.pieces, self.carry, x.shape[2])
        return jax.lax.scan(step, self.initial_state(x.shape[0]), pieces.swapaxes(0, 1))[1].swapaxes(0, 1)

    def probabilities(self, weights: Weights, windows: Array) -> Array:
        """Shaped as `logits`. Their mean over the steps is the window's."""
        # So that their activations stay in a CPU's cache. In an export, the count is no number.
        at_once, count = getattr(self.model, "windows_in_cache", None), windows.shape[0]
        if not (at_once and use_cpu_form(None) and isinstance(count, int) and count > at_once and count % at_once == 0):
            return jax.nn.softmax(self.logits(weights, windows))
        groups = windows.reshape(-1, at_once, *windows.shape[1:])
        found = jax.lax.map(lambda group: self.probabilities(weights, stored(group)), groups)
        return found.reshape(count, *found.shape[2:])


compiled_features = jax.jit(Pipeline.features, static_argnums=0)
compiled_probabilities = jax.jit(Pipeline.probabilities, static_argnums=0)


def _as_output(returned: Any) -> Output:
    """A module may return any dict or object with `logits`, to hand its loss function more than `Output` holds."""
    if isinstance(returned, Mapping) and "logits" in returned:
        return Output._make(returned.get(name) for name in Output._fields)
    if hasattr(returned, "logits"):
        return Output._make(getattr(returned, name, None) for name in Output._fields)
    return Output(returned)
