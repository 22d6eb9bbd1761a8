"""Making decisions from a signal that arrives in chunks. Whole files are run through a stream too."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from eegjax.data import resampling
from eegjax.data.channels import combine, require_derivations
from eegjax.data.recording import check_finite
from eegjax.detection.buffer import SignalBuffer
from eegjax.detection.quality import StuckSignal
from eegjax.errors import UserError
from eegjax.evaluation.alarms import Alarm, AlarmRules

_MAX_VALUES_WAITING = 2**22

# Maps windows `(window, time, channel)` to seizure probabilities `(window, output)`. A single-channel model has one
# output for each channel. Any other model has one output.
SeizureProbability = Callable[[np.ndarray], np.ndarray]


class Update(NamedTuple):
    """The decisions that one chunk completed. All arrays but `onsets` have one entry for each decision.

    Attributes:
        times: The end of each decision's window, in seconds from the first sample.
        probabilities: The probability of a seizure. For a single-channel model it is the highest over channels.
        smoothed: The mean of the latest probabilities, which is compared with the threshold.
        alarms: Whether the alarm is on.
        onsets: The times at which a new event began.
        smoothed_by_output: `smoothed` for each channel of a single-channel model, of shape `(decision, output)`.
        allowed: Whether an alarm was possible. It is not on flat or clipped signal, or before the smoothing has filled.
    """

    times: np.ndarray
    probabilities: np.ndarray
    smoothed: np.ndarray
    alarms: np.ndarray
    onsets: np.ndarray
    smoothed_by_output: np.ndarray
    allowed: np.ndarray


class StreamSettings(NamedTuple):
    """How a stream cuts windows and turns their probabilities into alarms. Lengths are in samples at the rate `fs`."""

    fs: float
    length: int
    hop: int
    smoothing: int
    alarm: AlarmRules
    output_per_channel: bool = False
    any_channels: bool = False  # whether the model ignores a flat channel, so that a bad one can be left out
    # The fraction of a window for which a channel may be flat or clipped.
    # With None, nothing is checked, and an alarm may rise before the smoothing has filled.
    stuck_share: float | None = None
    batch_size: int = 1  # Decisions wait until there is a multiple of this many, or until the signal ends.


class Monitor(Protocol):
    """Looks at a stream's windows and decisions, in order to warn of problems with the signal."""

    def see_windows(self, windows: np.ndarray) -> None: ...

    def see_decisions(self, update: Update, *, is_last: bool) -> None: ...


class Stream:
    """A live detector, which `Detector.stream` makes. It takes chunks of any size, and returns its new decisions.

    Only past samples are used, and memory is bounded by one window. Resampling holds back the last ten samples of the
    slower rate until more arrive or `close` is called.
    """

    def __init__(
        self,
        probability: SeizureProbability,
        settings: StreamSettings,
        *,
        fs: float,
        available: Sequence[str],
        wanted: Sequence[str],
        monitor: Monitor | None = None,
    ):
        self._probability = probability
        self._settings = settings
        self._fs = fs
        self._available = available
        self._monitor = monitor
        self._derivations = require_derivations("The stream", available, wanted)
        self._ratio = resampling.rate_ratio(fs, settings.fs)
        self._raw = SignalBuffer(len(wanted))
        self._resampled = SignalBuffer(len(wanted))
        self._stuck = None if settings.stuck_share is None else StuckSignal(fs, len(available), self._derivations)
        self._alarm = Alarm(settings.alarm, settings.hop / settings.fs)
        self._recent_probabilities = np.zeros((0, len(wanted) if settings.output_per_channel else 1))
        self._num_decisions = 0
        self._closed = False

    def push(self, chunk: ArrayLike) -> Update:
        """Takes the next samples.

        Args:
            chunk: Samples in µV, as an array or nested lists of shape `(time, channel)`. It may be empty.

        Returns:
            The decisions that these samples complete, which may be none.

        Raises:
            UserError: If the chunk has the wrong shape or a value that is not finite, or if the stream is closed.
        """
        if self._closed:
            raise UserError("This stream is closed. Start another with detector.stream().")
        samples = self._as_samples(chunk)
        derived = combine(samples, self._derivations)
        names = [self._available[derivation[0][0]] for derivation in self._derivations]
        check_finite("The stream", derived, names, self._fs, self._raw.end)
        self._raw.append(derived)
        if self._stuck:
            self._stuck.append(samples)
        up, down = self._ratio
        return self._advance(samples_ready=(self._raw.end - resampling.filter_reach(up, down)) * up // down)

    def close(self) -> Update:
        """Ends the signal.

        Returns:
            Any decision that resampling had held back.
        """
        self._closed = True
        return self._advance(samples_ready=resampling.resampled_length(self._raw.end, *self._ratio))

    def _as_samples(self, chunk: ArrayLike) -> np.ndarray:
        channels = len(self._available)
        try:
            if np.iscomplexobj(chunk):
                raise TypeError("it is complex")
            samples = (
                np.ma.filled(np.ma.asarray(chunk, np.float32), np.nan)
                if np.ma.isMA(chunk)
                else np.asarray(chunk, np.float32)
            )
        except (TypeError, ValueError) as error:
            raise UserError(f"A chunk must be real numbers of shape (time, {channels}): {error}") from error
        if not samples.size or (samples.ndim == 1 and channels == 1):
            return samples.reshape(-1, channels)
        if samples.ndim != 2 or samples.shape[1] != channels:
            raise UserError(f"A chunk must have shape (time, {channels}), not {samples.shape}.")
        return samples

    def _advance(self, samples_ready: int) -> Update:
        """Makes every decision whose window ends within the first `samples_ready` resampled samples."""
        settings = self._settings
        count = max(0, (samples_ready - settings.length) // settings.hop + 1 - self._num_decisions)
        can_wait = not self._closed and count * settings.hop * len(self._derivations) < _MAX_VALUES_WAITING
        if can_wait:
            count -= count % settings.batch_size
        numbers = np.arange(self._num_decisions, self._num_decisions + count)
        self._num_decisions += count

        none = self._recent_probabilities[:0]
        probabilities, is_usable = self._run_model(numbers) if count else (none, none.astype(bool))
        smoothed_by_output = self._smooth(probabilities) * is_usable
        smoothed = smoothed_by_output.max(axis=1)
        allowed = np.asarray(is_usable.any(axis=1))
        if self._stuck:
            allowed &= numbers + 1 >= settings.smoothing
        alarms, begins = self._alarm.follow(smoothed, allowed)
        times = (numbers * settings.hop + settings.length) / settings.fs
        update = Update(
            times=times,
            probabilities=probabilities.max(axis=1),
            smoothed=smoothed,
            alarms=alarms,
            onsets=times[begins],
            smoothed_by_output=smoothed_by_output,
            allowed=allowed,
        )
        if self._monitor:
            self._monitor.see_decisions(update, is_last=self._closed)
        return update

    def _smooth(self, probabilities: np.ndarray) -> np.ndarray:
        """Returns the mean of the latest `smoothing` probabilities at each new decision, or of as many as there are."""
        smoothing = self._settings.smoothing
        history = np.concatenate([self._recent_probabilities, probabilities])
        sums = np.concatenate([np.zeros((1, history.shape[1])), history.cumsum(axis=0)])
        stops = np.arange(len(self._recent_probabilities), len(history)) + 1
        starts = np.maximum(stops - smoothing, 0)
        self._recent_probabilities = history[-smoothing:]
        return (sums[stops] - sums[starts]) / (stops - starts)[:, None]

    def _run_model(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each decision's probabilities, and whether its signal is usable, both as `(decision, output)`."""
        settings = self._settings
        starts = numbers * settings.hop
        windows = self._windows(starts)
        if self._monitor:
            self._monitor.see_windows(windows)
        if self._stuck is None or settings.stuck_share is None:
            probabilities = self._probability(windows)
            return probabilities, np.ones(probabilities.shape, bool)

        stuck = self._stuck.fractions(starts / settings.fs, settings.length / settings.fs)
        is_good = stuck <= settings.stuck_share
        # A channel that is flat throughout is merely absent. Many that come and go point to a fault of the amplifier.
        is_faulty = ~is_good & (stuck < 1)
        is_usable = is_good if settings.output_per_channel else (is_good.sum(axis=1) > is_faulty.sum(axis=1))[:, None]
        if settings.any_channels and not is_good.all():
            windows = windows * is_good[:, None]
        return self._probability(windows) * is_usable, is_usable

    def _windows(self, starts: np.ndarray) -> np.ndarray:
        """Resamples as far as the last window reaches, cuts the windows, and drops what no later window needs."""
        settings = self._settings
        stop = int(starts[-1]) + settings.length
        self._resampled.append(
            resampling.read_resampled(self._raw.read, self._raw.end, *self._ratio, self._resampled.end, stop)
        )
        self._raw.forget(resampling.first_input(stop, *self._ratio))
        windows = sliding_window_view(self._resampled.read(starts[0], stop), settings.length, axis=0)
        self._resampled.forget(starts[-1] + settings.hop)
        return windows[:: settings.hop].swapaxes(1, 2)
