"""The pipeline takes a window in µV to class probabilities: filters, then features, then scaling, then the model."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from eegjax.components import Component
from eegjax.errors import UserError
from eegjax.learners.adapters import LinenAdapter, NnxAdapter, make_network
from eegjax.learners.precision import true_float32
from eegjax.models.output import Output
from eegjax.ops.cpu import map_in_cache
from eegjax.preprocessing import band_pass, notch
from eegjax.preprocessing.filters import mirrored_notch
from eegjax.training.inference import batch_size_for
from eegjax.training.return_checks import expect_array

# Everything that is fitted to the training data: {"variables": the Flax variables, "shift": array, "scale": array}.
Weights = dict[str, Any]


class ModelResult(NamedTuple):
    """What one call of the model produced."""

    output: Output
    returned: Any  # the module's return value, unchanged
    updated: dict[str, Any]  # collections such as `batch_stats`, after a training step
    sown: dict[str, Array]  # the losses that the model sowed, by name


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pipeline:
    """The filters, feature function and model of a run, without weights. Equal pipelines share compiled programs."""

    module: Component
    # These four are 0 or None until the pipeline meets its data.
    fs: Any = None
    length: int = 0
    channels: int = 0
    num_classes: Any = None
    function: Component | None = None  # the feature function
    low: float | None = None
    high: float | None = None
    notch: float | None = None
    # A model from a file before version 4 was trained with the notch's transients, and so keeps them.
    mirrored_notch: bool = dataclasses.field(default_factory=lambda: mirrored_notch.value)
    carry: int | None = None  # samples in a chunk, for a stateful model that is fed a window chunk by chunk
    num_frames: int | None = None  # set if the model classifies each frame of a window
    # These two are set only for a module that asks for them.
    num_subjects: int | None = None
    channel_names: tuple[str, ...] | None = None

    @functools.cached_property
    def network(self) -> LinenAdapter | NnxAdapter:
        """The model behind the interface that Linen and NNX modules have in common."""
        _, width = self.feature_shape
        offered = {
            "num_classes": self.num_classes,
            "fs": self.fs,
            "in_features": width,
            "input_shape": self.input_shape,
            "channels": self.channels,
            "channel_names": self.channel_names,
            "num_frames": self.num_frames,
            "num_subjects": self.num_subjects,
        }
        return make_network(self.module, {name: value for name, value in offered.items() if value is not None})

    @property
    def model(self) -> Any:
        return self.network.module

    @functools.cached_property
    def feature_shape(self) -> tuple[int, ...]:
        """The shape of one window's features."""
        windows = jax.ShapeDtypeStruct((2, self.length, self.channels), jnp.float32)
        # The lambda is new in each call. JAX would otherwise remember the shape that an earlier definition gave.
        return jax.eval_shape(lambda x: self.features(x), windows).shape[1:]

    @property
    def input_shape(self) -> tuple[int, int]:
        """The shape of one example as the model gets it: a window's features, or one chunk of them."""
        steps, width = self.feature_shape
        return self.carry or steps, width

    @property
    def num_chunks(self) -> int:
        """The number of chunks in which a window is fed to the model."""
        return self.feature_shape[0] // self.carry if self.carry else 1

    @property
    def label_shape(self) -> tuple[int, ...]:
        """The shape of one window's labels."""
        return (self.num_frames,) if self.num_frames else ()

    @property
    def has_features(self) -> bool:
        """Whether `features` changes a window at all."""
        return self.needs_rate or self.function is not None

    @property
    def needs_rate(self) -> bool:
        """Whether `features` depends on the sampling rate."""
        has_filter = (self.low, self.high, self.notch) != (None, None, None)
        return has_filter or (self.function is not None and self.function.needs("fs"))

    def plain_form(self) -> "Pipeline":
        """Returns this pipeline with the model's plain implementation, which accelerators run."""
        if not self.module.takes("cpu_form"):
            return self
        return dataclasses.replace(self, module=self.module.with_arguments(cpu_form=False))

    def features(self, windows: Array) -> Array:
        """Applies the filters and the feature function to windows `(batch, time, channel)`. Nothing here is fitted."""
        with true_float32(), mirrored_notch(self.mirrored_notch):
            # The notch comes first, because hum would make the band-pass ring at the window's edges.
            if self.notch is not None and not self.mirrored_notch:
                windows = notch(windows, self.fs, self.notch)
            windows = band_pass(windows, self.fs, self.low, self.high)
            if self.notch is not None and self.mirrored_notch:
                windows = notch(windows, self.fs, self.notch)
            features = windows if self.function is None else self.function(windows, fs=self.fs)
        if self.function is not None:
            shapes = [(windows.shape[0], None, None), (windows.shape[0], None)]
            expect_array(self.function, "one array of shape (batch, n, m) or (batch, n)", features, shapes)
        if features.dtype == jnp.float64:
            features = features.astype(jnp.float32)
        return features[..., None] if features.ndim == 2 else features

    def batch_size(self, channels: int | None = None) -> int:
        """Returns the number of windows to run at once outside training. It is a power of four."""
        return batch_size_for(self.length * (channels or self.channels))

    def init(self, key: Array) -> Any:
        """Returns newly initialised Flax variables."""
        steps, _ = self.feature_shape
        if self.carry and self.num_frames:
            raise UserError("train.carry is for one label a window, and these have one for each frame. Set it to None.")
        if self.carry and not hasattr(self.model, "initial_state"):
            raise UserError(f"train.carry is set, but {self.module.label} has no initial_state(). Set it to None.")
        if self.carry and self.carry > steps:
            raise UserError(f"train.carry is {self.carry}, more than the window's {steps} samples.")
        variables = self.network.init(key, jnp.zeros((2, *self.input_shape), jnp.float32))
        if "params" not in variables:
            raise UserError(f"{self.module.label} has no parameters, so there is nothing to train.")
        return variables

    def initial_state(self, batch_size: int) -> Any:
        """Returns the state that a stateful model starts a window from, or None for other models."""
        return self.model.initial_state(batch_size) if self.carry else None

    def apply(self, variables: Any, x: Array, state: Any = None, key: Array | None = None) -> ModelResult:
        """Runs the model on scaled features and checks its output. With a `key`, it runs in training mode."""
        with mirrored_notch(self.mirrored_notch):
            result = self.network.apply(variables, x, key, **({"state": state} if self.carry else {}))
        output = _as_output(result.returned)
        shape = (x.shape[0], *self.label_shape, self.num_classes)
        axes = "batch, num_frames, num_classes" if self.num_frames else "batch, num_classes"
        wanted = f"logits of shape ({axes}) = {shape}, alone or as `logits` in an Output or a dict"
        if not self.num_frames and getattr(output.logits, "ndim", None) == 3:
            wanted += " (to classify each frame, set labels.function=frames)"
        expect_array(self.module, wanted, output.logits, [shape])
        if output.members is not None:
            expect_array(self.module, f"members of shape (member, {axes})", output.members, [(None, *shape)])
        if output.reconstruction is not None:
            wanted = f"a reconstruction shaped like its input, {x.shape}"
            expect_array(self.module, wanted, output.reconstruction, [x.shape])
        widened = output._replace(logits=_widened(output.logits), members=_widened(output.members))
        returned = widened.logits if result.returned is output.logits else result.returned
        return ModelResult(widened, returned, result.updated, result.sown)

    def inputs(self, weights: Weights, windows: Array) -> Array:
        """Returns the scaled features of windows in µV."""
        return (self.features(windows) - weights["shift"]) / weights["scale"]

    def chunks(self, x: Array) -> Array:
        """Cuts scaled features into the pieces that the model gets in turn, of shape `(chunk, batch, time, width)`."""
        batch, length, width = x.shape
        steps = self.carry or length
        whole = x[:, : self.num_chunks * steps]
        return whole.reshape(batch, self.num_chunks, steps, width).swapaxes(0, 1)

    def logits(self, weights: Weights, windows: Array) -> Array:
        """Returns logits `(batch, step, class)` for windows in µV. A step is a frame, a chunk or the whole window."""
        return self.logits_of(weights, self.features(windows))

    def logits_of(self, weights: Weights, features: Array) -> Array:
        """Does the work of `logits` on features that are not scaled yet."""
        x = (features - weights["shift"]) / weights["scale"]

        def step(state: Any, chunk: Array) -> tuple[Any, Array]:
            output = self.apply(weights["variables"], chunk, state).output
            # A scan's state must keep its types, which 64-bit mode would otherwise widen.
            new_state = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), output.state, state)
            return new_state, output.logits

        with true_float32():
            if not self.carry:
                logits = self.apply(weights["variables"], x).output.logits
                return logits if self.num_frames else logits[:, None]
            _, logits = jax.lax.scan(step, self.initial_state(len(x)), self.chunks(x))
            return logits.swapaxes(0, 1)

    def probabilities(self, weights: Weights, windows: Array) -> Array:
        """Returns the softmax of `logits`. Where the steps are chunks, a window's probability is their mean."""
        return self.in_groups(lambda group: jax.nn.softmax(self.logits(weights, group)), windows)

    def in_groups(self, function: Callable[[Array], Array], windows: Array) -> Array:
        """Returns `function(windows)`. A model may say how many windows at a time keep it in a CPU's cache."""
        is_plain = getattr(self.model, "cpu_form", None) is False
        return map_in_cache(function, windows, None if is_plain else getattr(self.model, "windows_in_cache", None))


compiled_features = jax.jit(Pipeline.features, static_argnums=0)
compiled_probabilities = jax.jit(Pipeline.probabilities, static_argnums=0)


def _widened(logits: Any) -> Any:
    """Converts logits of a short type such as bfloat16 to float32, which a softmax and the scores need."""
    return logits.astype(jnp.float32) if logits is not None and logits.dtype.itemsize < 4 else logits


def _as_output(returned: Any) -> Output:
    """Converts what a module returned to an `Output`. It may be logits, or any dict or object that has `logits`."""
    if isinstance(returned, Mapping) and "logits" in returned:
        return Output._make(returned.get(name) for name in Output._fields)
    if hasattr(returned, "logits"):
        return Output._make(getattr(returned, name, None) for name in Output._fields)
    return Output(returned)
