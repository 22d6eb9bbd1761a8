"""Finding seizures in recordings with one trained model, or with the mean of a run's."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eegjax.data.recording import Recording, Source
from eegjax.detection.alarms import AlarmRules
from eegjax.detection.fitting_input import (
    open_for,
    other_channels,
    wanted_channels,
    warn_if_unjudged,
    warn_if_unusual,
    warn_unlike,
)
from eegjax.detection.scanning import Detections, open_stream, scan
from eegjax.detection.stream import Rules, Stream
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError, warn
from eegjax.training.inference import probabilities_in_rounds, windows_in_round
from eegjax.training.networks import Linen
from eegjax.training.pipeline import Pipeline, Weights

DISCLAIMER = "eegjax is research software, not a medical device. Do not use it for diagnosis or care."


class Detector:
    """`hop`, `smoothing`, `threshold`, `hysteresis`, `least_duration` and `merge` may be set."""

    def __init__(self, models: Sequence[TrainedModel]):
        first = self._first = models[0]
        self._models = tuple(models)
        self.fs = first.pipeline.fs
        self.window = first.pipeline.length
        self.channels = first.channels
        self.classes = first.classes
        self.simulated = first.simulated
        self.hop = first.hop / self.fs
        self.smoothing = first.smoothing
        self.threshold = float(np.mean([model.threshold for model in models]))
        self.hysteresis, self.least_duration, self.merge = first.hysteresis, first.least_duration, first.merge

    @property
    def members(self) -> tuple["Detector", ...]:
        """A detector for each of the models whose mean this is."""
        return tuple(Detector([model]) for model in self._models)

    @property
    def module(self) -> Any:
        """The Flax module. It takes windows after filters, features and scaling. An NNX one holds the weights."""
        network = self._first.pipeline.network
        return (
            network.module if isinstance(network, Linen) else network.trained(self._only("module").weights["variables"])
        )

    @property
    def variables(self) -> dict[str, Any]:
        """A copy of the Flax variables: `params`, and any others such as `batch_stats`."""
        return jax.tree.map(jnp.array, self._only("variables").weights["variables"])

    def apply(self, x: ArrayLike) -> Array:
        """Logits (n, class) of windows in µV, whose softmax is `predict`. Works under `jit`, `grad` and `vmap`."""
        weights = [model.weights for model in self._models]
        return _logits(self._plain_pipeline, weights, self._checked(jnp.asarray(x, jnp.float32)))

    def activations(self, x: ArrayLike) -> dict[str, Array]:
        """For windows in µV: the module's `input`, what each layer gives by its path, and the `logits`."""
        weights, pipeline = self._only("activations").weights, self._plain_pipeline
        windows = self._checked(jnp.asarray(x, jnp.float32))
        inputs = pipeline.inputs(weights, windows)
        layers = pipeline.network.activations(weights["variables"], inputs)
        return {"input": inputs, **layers, "logits": _logits(pipeline, [weights], windows)}

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Class probabilities of (window, `window` samples, channel) in µV, at the rate `fs`."""
        return self._predict(windows, in_rounds=False)

    def stream(
        self, fs: float | None = None, channels: Sequence[str] | None = None, channel: str | None = None
    ) -> Stream:
        """A stream of chunks that have `channels` at `fs`; by default the model's own."""
        available = tuple(channels or self.channels)
        wanted = wanted_channels(self._first, available, channel)
        warn_unlike(self._first, "The stream", other_channels(self._first, wanted))
        return open_stream(self._seizure_probabilities, self._rules(), fs or self.fs, available, wanted)

    def detect(
        self,
        recording: Recording | str | os.PathLike[str],
        channel: str | None = None,
        fs: float | None = None,
    ) -> Detections:
        """Runs over a `Recording`, or over a file in chunks. `fs` is the rate of a text file.

        A single-channel model runs on `channel`, or on its own if the recording has that, or else on each.
        A model for any channels runs on `channel`, or on those of its own that the recording can give, or if
        these are few on the recording's.
        """
        source, wanted = open_for(self._first, recording, channel, fs)
        warn_if_unusual(self._first, source.converted(wanted))
        found = self.scan(source, wanted)
        warn_if_unjudged(source.name, found)
        return found

    def scan(self, source: Source, wanted: Sequence[str]) -> Detections:
        """`detect` on an open source, without its warnings. Not part of the public interface."""
        at_once = windows_in_round(self._first.pipeline, 1 if len(self.channels) == 1 else len(wanted))
        judge = functools.partial(self._seizure_probabilities, in_rounds=True)
        return scan(judge, self._rules()._replace(at_once=at_once), source, wanted)

    @functools.cached_property
    def _plain_pipeline(self) -> Pipeline:
        # The fast forms have no forward-mode derivative, and hold their arrays transposed.
        return self._first.pipeline.plain_form()

    def _only(self, what: str) -> TrainedModel:
        if len(self._models) > 1:
            warn(
                f"This detector is the mean of {len(self._models)} models, and `{what}` is that of the first. "
                "`members` has each, and a run with train.final=True has a single one."
            )
        return self._first

    def _checked(self, windows: Any) -> Any:
        channels = windows.shape[2] if self._first.any_channels and windows.ndim == 3 else len(self.channels)
        if windows.shape[1:] != (self.window, channels) or not windows.size:
            raise UserError(f"Expected windows of shape (n, {self.window}, {channels}), got {windows.shape}.")
        return windows

    def _predict(self, windows: np.ndarray, *, in_rounds: bool) -> np.ndarray:
        """Rounds fill the devices and compile one shape alone, but are slow for a few windows."""
        windows = self._checked(np.asarray(windows, np.float32))
        if in_rounds:
            found = [probabilities_in_rounds(model.pipeline, model.weights, windows) for model in self._models]
        else:
            size = self._first.pipeline.batch_size(windows.shape[2])
            batches = [windows[first : first + size] for first in range(0, len(windows), size)]
            found = [model.probabilities(batches) for model in self._models]
        total = sum(each.mean(1) for each in found)
        if not np.isfinite(total).all():
            raise UserError("The model's output is not finite. Look for NaN or huge values in the signal.")
        return np.asarray(total) / len(self._models)

    def _seizure_probabilities(self, windows: np.ndarray, in_rounds: bool = False) -> np.ndarray:
        """(window, lane). A model of one channel judges each channel alone."""
        lanes = np.split(windows, windows.shape[2] if len(self.channels) == 1 else 1, axis=-1)
        found = np.stack([self._predict(lane, in_rounds=in_rounds)[:, self._first.positive] for lane in lanes], -1)
        # A model's answer to no signal at all is arbitrary, and an unplugged amplifier must not alarm.
        return found * np.stack([(lane != lane[:, :1]).any((1, 2)) for lane in lanes], -1)

    def _rules(self) -> Rules:
        if not (0 <= self.threshold <= 1 and self.smoothing >= 1 and 1 <= self.hop * self.fs + 0.5 < 2**31):
            raise UserError("The threshold must be from 0 to 1, smoothing at least 1, and the hop at least a sample.")
        if not (0 <= self.hysteresis <= 1 and self.least_duration >= 0 and self.merge >= 0):
            raise UserError("The hysteresis must be from 0 to 1, and least_duration and merge at least 0.")
        return Rules(
            fs=self.fs,
            length=self.window,
            hop=round(self.hop * self.fs),
            smoothing=self.smoothing,
            alarm=AlarmRules(self.threshold, self.hysteresis, self.least_duration, self.merge),
            each_alone=len(self.channels) == 1,
            any_channels=self._first.any_channels,
            stuck_share=self._first.stuck_share,
        )


@functools.partial(jax.jit, static_argnums=0)
def _logits(pipeline: Pipeline, weights: Sequence[Weights], windows: Array) -> Array:
    """A single model's own logits, or else the log of the mean probability over models and steps."""
    logits = jnp.concatenate([pipeline.logits(each, windows) for each in weights], 1)
    if logits.shape[1] == 1:
        return logits[:, 0]
    return jax.nn.logsumexp(jax.nn.log_softmax(logits), 1) - jnp.log(logits.shape[1])
