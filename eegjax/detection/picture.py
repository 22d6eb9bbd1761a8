"""The picture of a recording's detections."""

import numpy as np

from eegjax.data.recording import Source
from eegjax.reporting import figures
from eegjax.reporting.review import Review

_SECONDS_SHOWN = 10
_DRIFT_HZ = 0.5
_SETTLING_SECONDS = 3


def draw_detections(title: str, review: Review) -> bytes:
    """Draws the seconds before the highest probability, above the probabilities of the whole recording."""
    peak = review.times[np.argmax(review.smoothed * review.allowed)]
    start = max(0.0, min(peak, review.source.duration) - _SECONDS_SHOWN)
    return figures.detection(title, start, shown_signal(review.source, start), review)


def shown_signal(source: Source, start: float) -> np.ndarray:
    """Returns a stretch of signal as it is shown: high-pass filtered against drift, and zero in gaps."""
    first = round(start * source.fs)
    stop = min(round((start + _SECONDS_SHOWN) * source.fs), source.samples)
    page = np.zeros((max(stop - first, 0), len(source.channels)), np.float32)
    margin = round(_SETTLING_SECONDS * source.fs)
    for stretch_start, stretch_stop in source.stretches():
        shown_start = max(stretch_start, first)
        shown_stop = min(stretch_stop, stop)
        if shown_start >= shown_stop:
            continue
        read_start = max(stretch_start, first - margin)
        signal = np.nan_to_num(source.read(read_start, min(stretch_stop, stop + margin)))
        filtered = _without_drift(signal, source.fs)
        page[shown_start - first : shown_stop - first] = filtered[shown_start - read_start : shown_stop - read_start]
    return page


def _without_drift(signal: np.ndarray, fs: float) -> np.ndarray:
    """Filters `(time, channel)` as a second-order Butterworth high-pass does when it is run forwards and backwards."""
    from scipy import fft

    # The cosine transform mirrors the signal at its ends, so that they do not ring.
    frequencies = np.arange(len(signal)) * fs / (2 * len(signal))
    gains = frequencies**4 / (frequencies**4 + min(_DRIFT_HZ, fs / 4) ** 4)
    return fft.idct(fft.dct(signal - signal[0], axis=0) * gains[:, None], axis=0)
