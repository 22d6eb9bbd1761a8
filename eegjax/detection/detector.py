"""The detector: one trained model, or the mean of a run's models, that finds seizures in recordings and streams."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eegjax.data import fields
from eegjax.data.recording import Recording, Source, check_size
from eegjax.detection.calibration import AlarmCurve, curve_for
from eegjax.detection.channel_choice import choose_channels, open_for
from eegjax.detection.context import InContext
from eegjax.detection.decisions import SeizureProbability, zero_without_signal
from eegjax.detection.descriptions import alarm_caveat, alarm_label
from eegjax.detection.detections import Detections, scan
from eegjax.detection.input_checks import StreamMonitor, seconds_for_alarm, warn_if_no_alarm_possible, warn_if_unusual
from eegjax.detection.localization import carrying_channels
from eegjax.detection.stream import Stream
from eegjax.detection.trained_model import Network, TrainedModel
from eegjax.detection.windowing import StreamSettings, hop_in_samples
from eegjax.errors import UserError, warn
from eegjax.evaluation.alarms import AlarmRules
from eegjax.learners.adapters import LinenAdapter
from eegjax.learners.inference import windows_on_all_devices
from eegjax.learners.pipeline import Pipeline, Weights
from eegjax.learners.precision import true_float32

DISCLAIMER = "eegjax is research software, not a medical device. Do not use it for diagnosis or care."


class Detector:
    """Finds seizures in recordings and streams, and gives access to the trained model. Get one from `load_detector`.

    The attributes from `hop` on may be set.

    Attributes:
        name: The versioned name of a model that ships with eegjax, or None.
        fs: The rate in Hz that the model works at. Recordings are resampled to it.
        window: The samples in one window.
        frames: The number of frames that the model classifies in a window, or None if it classifies the whole.
        channels: The channels that the model was trained on.
        classes: The names of the classes.
        hop: The seconds between windows. Each window gives a decision, or else its frames are blended with the others'.
        smoothing: The number of latest probabilities that are averaged.
        hysteresis: An alarm stays on until the probability falls this fraction below the threshold.
        least_duration: The seconds for which the probability must stay at the threshold before an alarm rises.
        merge: Alarms at most this many seconds apart are one event.
        false_alarms_per_day: If set, the threshold is the one that gave this rate on the model's held-out data.
        look_ahead: Whether to use the minute after each moment too. It suits files, and needs `pretrained-v3`.

    Example:
        >>> import eegjax
        >>> detector = eegjax.load_detector("pretrained")
        >>> noise = np.random.default_rng(0).normal(0, 20, (60 * 128, 2))
        >>> found = detector.detect(eegjax.Recording(noise, 128, ["C3-P3", "C4-P4"]))
        >>> found.events, len(found.times)
        ((), 53)
    """

    def __init__(self, models: Sequence[TrainedModel]):
        first = models[0]
        self.models = tuple(models)  # This is not part of the public API.
        self._network = first.network
        self._threshold: float | None = None
        self.name = first.provenance.name
        self.fs = first.network.pipeline.fs
        self.window = first.network.pipeline.length
        self.frames = first.network.pipeline.num_frames
        self.channels = first.network.channels
        self.classes = first.network.classes
        self.simulated = first.provenance.simulated
        self.hop = first.alarm.hop / self.fs
        self.smoothing = first.alarm.smoothing
        self.hysteresis = first.alarm.hysteresis
        self.least_duration = first.alarm.least_duration
        self.merge = first.alarm.merge
        self.false_alarms_per_day: float | None = None
        self.look_ahead = False

    @property
    def threshold(self) -> float:
        """The probability at which an alarm rises, with a full montage.

        A model may have other defaults for fewer channels. A threshold that you set applies to any number of channels,
        and replaces `false_alarms_per_day`.
        """
        return self.threshold_for(len(self.channels))

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._threshold = value
        self.false_alarms_per_day = None

    @property
    def members(self) -> tuple["Detector", ...]:
        """A detector for each of the models that this one averages."""
        return tuple(Detector([model]) for model in self.models)

    @property
    def module(self) -> Any:
        """The Flax module. It takes windows after filters, features and scaling. An NNX module holds its weights."""
        adapter = self._network.pipeline.network
        if isinstance(adapter, LinenAdapter):
            return adapter.module
        return adapter.trained(self._first_weights("module")["variables"])

    @property
    def variables(self) -> dict[str, Any]:
        """A copy of the Flax variables: `params`, and any other collections such as `batch_stats`."""
        return jax.tree.map(jnp.array, self._first_weights("variables")["variables"])

    def detect(
        self, recording: Recording | str | os.PathLike[str], channel: str | None = None, fs: float | None = None
    ) -> Detections:
        """Finds the seizures in a whole recording.

        Args:
            recording: A `Recording`, or the path of a file. A file is read in chunks, so it may be of any length.
            channel: A single channel to run on, for a model that takes one channel or any number. By default, the model
                uses its own channels if the recording can give them, and otherwise the recording's.
            fs: The sampling rate in Hz of a text file, which does not state one.

        Returns:
            The decisions and the events.

        Raises:
            UserError: If the recording cannot be read, lacks a channel that the model needs, or is shorter than a
                window.
        """
        source, wanted = open_for(self._network, recording, channel, fs)
        return self.detect_in_source(source, wanted)

    def stream(
        self, fs: float | None = None, channels: Iterable[str] | None = None, channel: str | None = None
    ) -> Stream:
        """Starts a live stream, which gives the same decisions as `detect` does on the whole signal.

        Args:
            fs: The sampling rate of the chunks in Hz. By default it is the model's.
            channels: The names of the chunks' channels, in order. By default they are the model's.
            channel: A single channel to run on, as for `detect`.

        Returns:
            A stream to push chunks into.

        Raises:
            UserError: If the channels cannot give those that the model needs.

        Example:
            >>> import eegjax
            >>> stream = eegjax.load_detector("pretrained").stream(fs=64, channels=["C3-P3"])
            >>> stream.push(np.random.default_rng(0).normal(0, 20, (10 * 64, 1))).times.tolist()
            [8.0, 9.0, 10.0]
        """
        available = self.channels if channels is None else fields.channel_labels("The stream", channels)
        rate = self.fs if fs is None else fields.number("The stream", "fs", fs)
        check_size("The stream", len(available), rate, samples=1)
        is_own_montage = channels is None and channel is None
        wanted = available if is_own_montage else choose_channels(self._network, "The stream", available, channel)
        settings = self.stream_settings(wanted, is_stream=True)
        self._warn_unless_for_seizures()
        monitor = StreamMonitor(self.models[0], settings, wanted, rate)
        probability = self._probability_on(wanted, on_all_devices=False)
        return Stream(probability, settings, fs=rate, available=available, wanted=wanted, monitor=monitor)

    def predict(self, windows: ArrayLike) -> np.ndarray:
        """Computes the class probabilities of windows.

        Args:
            windows: Signal in µV at the rate `fs`, of shape `(n, window, channel)`.

        Returns:
            Probabilities of shape `(n, class)`, or `(n, frame, class)` for a model with frames.

        Raises:
            UserError: If the shape is wrong, or the model's output is not finite.
        """
        x = self._check_shape(np.asarray(windows, np.float32))
        return _predict([model.network for model in self.models], x, on_all_devices=False)

    def apply(self, x: ArrayLike) -> Array:
        """Computes logits as a pure JAX function, which works under `jit`, `grad` and `vmap`.

        Args:
            x: Signal in µV at the rate `fs`, of shape `(n, window, channel)`.

        Returns:
            Logits whose softmax equals `predict`.

        Example:
            >>> import eegjax
            >>> detector = eegjax.load_detector("pretrained")
            >>> x = jax.random.normal(jax.random.key(0), (1, 512, 2)) * 20
            >>> jax.grad(lambda x: detector.apply(x)[0, 1])(x).shape
            (1, 512, 2)
        """
        weights = [model.network.weights for model in self.models]
        return _logits(self._plain_pipeline, weights, self._check_shape(jnp.asarray(x, jnp.float32)))

    def activations(self, x: ArrayLike) -> dict[str, Array]:
        """Computes the output of every layer.

        Args:
            x: Signal in µV at the rate `fs`, of shape `(n, window, channel)`.

        Returns:
            The module's input under "input", each layer's output under its path, and the logits under "logits".
        """
        weights = self._first_weights("activations")
        pipeline = self._plain_pipeline
        windows = self._check_shape(jnp.asarray(x, jnp.float32))
        inputs = pipeline.inputs(weights, windows)
        with true_float32():
            layers = pipeline.network.activations(weights["variables"], inputs)
        return {"input": inputs, **layers, "logits": _logits(pipeline, [weights], windows)}

    def detect_in_source(self, source: Source, wanted: Sequence[str]) -> Detections:
        """Does the work of `detect` on an open recording and chosen channels. It is not part of the public API."""
        self._warn_unless_for_seizures()
        signal = source.converted(wanted)
        warn_if_unusual(self.models[0], signal)
        found = dataclasses.replace(self.scan(source, wanted), label=alarm_label(self._network))
        warn_if_no_alarm_possible(source, found, seconds_for_alarm(self.stream_settings(wanted)))
        if self._network.any_channels and len(wanted) > 1:
            probability = self._probability_on(wanted, on_all_devices=True)
            carriers = carrying_channels(probability, signal.converted(fs=self.fs), found, self.window)
            found = dataclasses.replace(found, event_channels=carriers)
        return found

    def scan(self, source: Source, wanted: Sequence[str]) -> Detections:
        """Makes the decisions and events of `detect_in_source`, without warnings. It is not part of the public API."""
        batch_size = windows_on_all_devices(self._network.pipeline, 1 if len(self.channels) == 1 else len(wanted))
        settings = self.stream_settings(wanted)._replace(batch_size=batch_size)
        return scan(self._probability_on(wanted, on_all_devices=True), settings, source, wanted)

    def describe_threshold(self, num_channels: int) -> str:
        """Says what was measured at the threshold for `false_alarms_per_day`. It is not part of the public API."""
        curve, index = self._operating_point(num_channels)
        return curve.describe(index)

    def _warn_unless_for_seizures(self) -> None:
        if caveat := alarm_caveat(self._network):
            warn(caveat)

    def _operating_point(self, num_channels: int) -> tuple[AlarmCurve, int]:
        """Returns the curve for this many channels, and the index of the threshold for `false_alarms_per_day`."""
        alarm = self.models[0].alarm
        curve = self._curve_for(num_channels)
        if self.false_alarms_per_day is None or not self.false_alarms_per_day >= 0:
            raise UserError(f"false_alarms_per_day is {self.false_alarms_per_day}, but must be at least 0.")
        if curve is None:
            raise UserError(
                "This model has no measured rates of false alarms, since its run scored no events. Give a threshold."
            )
        measured_with = (alarm.hop, alarm.smoothing, alarm.hysteresis, alarm.least_duration, alarm.merge)
        if measured_with != (
            round(self.hop * self.fs),
            self.smoothing,
            self.hysteresis,
            self.least_duration,
            self.merge,
        ):
            warn("The rates of false alarms were measured with the model's own alarm settings, and these differ.")
        index = curve.index_for(self.false_alarms_per_day)
        if curve.false_alarms_per_day[index] > self.false_alarms_per_day:
            warn(
                f"No threshold gave as few as {self.false_alarms_per_day:g} false alarms a day, "
                "so the highest is taken."
            )
        elif self.false_alarms_per_day * curve.hours < 24:
            warn(
                f"The model's {curve.hours:.1f} h of test data are too few to measure {self.false_alarms_per_day:g} "
                "false alarms a day."
            )
        return curve, index

    def threshold_for(self, num_channels: int) -> float:
        """Returns the threshold for this many channels. It is not part of the public API."""
        if self.false_alarms_per_day is not None:
            curve, index = self._operating_point(num_channels)
            return curve.thresholds[index]
        default_curve = self._curve_for(num_channels)
        if self._threshold is not None:
            return self._threshold
        if default_curve and default_curve.default_threshold is not None:
            return default_curve.default_threshold
        return float(np.mean([model.alarm.threshold for model in self.models]))

    def _curve_for(self, num_channels: int) -> AlarmCurve | None:
        alarm = self.models[0].alarm
        if self.look_ahead and not self._network.context:
            raise UserError("look_ahead is set, but this model has no context network. pretrained-v3 has one.")
        return curve_for(alarm.look_ahead_curves if self.look_ahead else alarm.curves, num_channels)

    def stream_settings(self, channels: Sequence[str], *, is_stream: bool = False) -> StreamSettings:
        """Returns how windows are cut and judged with these channels. It is not part of the public API."""
        threshold = self.threshold_for(len(channels))
        if not (0 <= threshold <= 1 and self.smoothing >= 1 and 1 <= self.hop * self.fs + 0.5 < 2**31):
            raise UserError("The threshold must be from 0 to 1, smoothing at least 1, and the hop at least a sample.")
        if not (0 <= self.hysteresis <= 1 and self.least_duration >= 0 and self.merge >= 0):
            raise UserError("The hysteresis must be from 0 to 1, and least_duration and merge at least 0.")
        hop = hop_in_samples(self.hop, fs=self.fs, length=self.window, frames=self.frames)
        look_ahead = bool(self.look_ahead)
        in_context = functools.partial(
            InContext, self._network, channels, hop=hop, look_ahead=look_ahead, is_stream=is_stream
        )
        return StreamSettings(
            fs=self.fs,
            length=self.window,
            hop=hop,
            frames=self.frames or 0,
            smoothing=self.smoothing,
            alarm=AlarmRules(
                threshold=threshold, hysteresis=self.hysteresis, least_duration=self.least_duration, merge=self.merge
            ),
            output_per_channel=len(self.channels) == 1,
            any_channels=self._network.any_channels,
            stuck_share=self.models[0].alarm.stuck_share,
            in_context=in_context if self._network.context else None,
            look_ahead=look_ahead,
        )

    @functools.cached_property
    def _plain_pipeline(self) -> Pipeline:
        # The operations' forms for a CPU have no forward-mode derivative.
        return self._network.pipeline.plain_form()

    def _first_weights(self, attribute: str) -> Weights:
        if len(self.models) > 1:
            warn(
                f"This detector is the mean of {len(self.models)} models, and `{attribute}` is that of the first. "
                "`members` has each, and a run with train.final=True has a single one."
            )
        return self._network.weights

    def _check_shape(self, windows: Any) -> Any:
        # An array has no names, so a model that reads them can be given only its own channels.
        takes_any = self._network.any_channels and not self._network.pipeline.channel_names
        channels = windows.shape[2] if takes_any and windows.ndim == 3 else len(self.channels)
        if windows.shape[1:] != (self.window, channels) or not windows.size:
            expected = f"(n, {self.window}, {'any' if takes_any else channels})"
            raise UserError(f"Expected windows of shape {expected}, got {windows.shape}. Time comes before channels.")
        return windows

    def _probability_on(self, channels: Sequence[str], *, on_all_devices: bool) -> SeizureProbability:
        """Returns the model as a function of windows with these channels. A single-channel model runs on each."""
        networks = [model.network.on(channels) for model in self.models]

        def probability(windows: np.ndarray) -> np.ndarray:
            inputs = np.split(windows, windows.shape[2], axis=-1) if len(self.channels) == 1 else [windows]
            outputs = []
            for x in inputs:
                probabilities = _predict(networks, x, on_all_devices=on_all_devices)
                outputs.append(zero_without_signal(self._network.alarm_probability(probabilities), x))
            return np.stack(outputs, axis=-1)

        return probability


def _predict(networks: Sequence[Network], windows: np.ndarray, *, on_all_devices: bool) -> np.ndarray:
    """Returns the mean probabilities of all networks. Using all devices suits only a long recording."""
    pipeline = networks[0].pipeline
    x = np.asarray(windows, np.float32)
    size = len(x) if on_all_devices else pipeline.batch_size(x.shape[2])
    batches = [x[first : first + size] for first in range(0, len(x), size)]
    by_network = [network.probabilities(batches, on_all_devices=on_all_devices) for network in networks]
    probabilities = np.mean([steps if pipeline.num_frames else steps.mean(axis=1) for steps in by_network], axis=0)
    if not np.isfinite(probabilities).all():
        raise UserError("The model's output is not finite. Look for NaN or huge values in the signal.")
    return probabilities


@functools.partial(jax.jit, static_argnums=0)
def _logits(pipeline: Pipeline, weights: Sequence[Weights], windows: Array) -> Array:
    """Returns a single model's own logits, or else the log of the mean probability over models and chunks."""
    join = jnp.stack if pipeline.num_frames else jnp.concatenate
    logits = join([pipeline.logits(own, windows) for own in weights], axis=1)
    if logits.shape[1] == 1:
        return logits[:, 0]
    return jax.nn.logsumexp(jax.nn.log_softmax(logits), axis=1) - jnp.log(logits.shape[1])
