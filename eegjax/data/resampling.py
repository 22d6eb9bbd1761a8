"""Polyphase resampling of any stretch of a long signal.

The result equals that stretch of the whole signal resampled.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eegjax.errors import UserError

Reader = Callable[[int, int], np.ndarray]
Span = tuple[int, int]
_MAX_FACTOR = 20_000
_MOST_DECIMATION_AS_PRODUCT = 100
_OUTPUTS_IN_BLOCK = 16


@functools.cache
def rate_ratio(fs: float, new_fs: float) -> tuple[int, int]:
    """Returns whole numbers (up, down) whose ratio is `new_fs / fs` to within one part in a million."""
    if not (0 < fs < np.inf and 0 < new_fs < np.inf):
        raise UserError(f"Cannot resample from {fs:g} Hz to {new_fs:g} Hz: rates must be positive.")
    for limit in (100, 1000, _MAX_FACTOR):
        ratio = Fraction(new_fs / fs).limit_denominator(limit)
        if abs(ratio * fs / new_fs - 1) < 1e-6:
            break
    if not 0 < ratio <= _MAX_FACTOR:
        raise UserError(f"Cannot resample from {fs:g} Hz to {new_fs:g} Hz: the rates are too far apart.")
    return ratio.numerator, ratio.denominator


@functools.cache
def polyphase_filter(up: int, down: int) -> np.ndarray:
    """Returns the low-pass that `scipy.signal.resample_poly` designs, with each phase made to pass a constant exactly.

    SciPy's phases differ in gain by a few parts in 10,000, which turns an offset of 30 mV into 9 µV of ripple.
    """
    # This is `scipy.signal.firwin`, whose module takes a second to import.
    from scipy.special import i0

    half = 10 * max(up, down)
    cutoff = 1 / max(up, down)
    places = np.arange(-half, half + 1)
    kaiser = i0(5.0 * np.sqrt(1 - (places / half) ** 2)) / i0(5.0)
    taps = cutoff * np.sinc(cutoff * places) * kaiser
    taps /= taps.sum()
    phases = np.arange(len(taps)) % up
    return taps + ((1 / up - np.bincount(phases, taps)) / np.bincount(phases))[phases]


def resampled_length(samples: int, up: int, down: int) -> int:
    return (samples * up + down - 1) // down


def filter_reach(up: int, down: int) -> int:
    """Returns how many input samples to either side affect an output sample."""
    return 0 if up == down else 10 * max(up, down) // up + 1


def first_input(start: int, up: int, down: int) -> int:
    """Returns where `read_resampled` begins to read for output sample `start`. That sample lies on both grids."""
    return (start * down // up - filter_reach(up, down)) // down * down


def read_resampled(read: Reader, samples: int, up: int, down: int, start: int, stop: int) -> np.ndarray:
    """Returns output samples `start` to `stop` of a signal of `samples` inputs.

    Past its ends, the signal is taken to stay at its first and last values.
    """
    if up == down:
        return read(start, stop)
    first = first_input(start, up, down)
    last = resampled_length(stop, down, up) + filter_reach(up, down)
    block = read(max(first, 0), min(last, samples))
    if first < 0 or last > samples:
        block = np.pad(block, ((max(-first, 0), max(last - samples, 0)), (0, 0)), mode="edge")
    offset = first * up // down
    # The level is subtracted first, so that float32 spends its digits on the signal and not on an offset.
    result = _resampled(block - block[0], up, down)
    return (result[start - offset : stop - offset] + block[0]).astype(np.float32)


def _resampled(signal: np.ndarray, up: int, down: int) -> np.ndarray:
    """Resamples a signal `(time, channel)` that is taken to be zero past its ends."""
    if up > 1 or down > _MOST_DECIMATION_AS_PRODUCT or not np.isfinite(signal).all():
        from scipy.signal import resample_poly

        return resample_poly(signal, up, down, window=polyphase_filter(up, down))
    # A whole factor is the usual case, and a product with a banded matrix is several times as fast there. It uses
    # float64 so that the rounded result is the same on every CPU, because records are identified by their samples.
    bands = _decimating_bands(down)
    outputs = resampled_length(len(signal), 1, down)
    blocks = math.ceil(outputs / _OUTPUTS_IN_BLOCK)
    reach = 10 * down
    padded = np.zeros((blocks * _OUTPUTS_IN_BLOCK * down + 2 * reach, signal.shape[1]))
    padded[reach : reach + len(signal)] = signal
    windows = sliding_window_view(padded, bands.shape[1], axis=0)[:: _OUTPUTS_IN_BLOCK * down]
    return (bands @ windows.swapaxes(1, 2)).reshape(-1, signal.shape[1])[:outputs]


@functools.cache
def _decimating_bands(down: int) -> np.ndarray:
    """Returns a banded matrix `(output, input)`. Each row holds the filter, `down` inputs further on."""
    taps, last = polyphase_filter(1, down), _OUTPUTS_IN_BLOCK - 1
    return np.array([np.pad(taps, (row * down, (last - row) * down)) for row in range(last + 1)])


def read_stretches(
    read: Reader, channels: int, stretches: Sequence[tuple[Span, Span]], up: int, down: int, start: int, stop: int
) -> np.ndarray:
    """Resamples a signal with gaps, as `read_resampled` does one without.

    `stretches` holds the span of each gapless stretch before and after resampling. Each stretch is resampled by itself,
    so that the step into a gap does not ring.
    """
    if len(stretches) == 1:
        return read_resampled(read, stretches[0][0][1], up, down, start, min(stop, stretches[0][1][1]))
    result = np.zeros((stop - start, channels), np.float32)
    for span, (new_first, new_stop) in stretches:
        low, high = max(start, new_first), min(stop, new_stop)
        if low < high and span[0] < span[1]:
            held = functools.partial(_read_held, read, span)
            result[low - start : high - start] = read_resampled(held, 2**62, up, down, low, high)
    return result


def _read_held(read: Reader, span: Span, start: int, stop: int) -> np.ndarray:
    """Reads samples, and repeats the first or last sample of `span` outside it."""
    indices = np.clip(np.arange(start, stop), span[0], span[1] - 1)
    return read(indices[0], indices[-1] + 1)[indices - indices[0]]
