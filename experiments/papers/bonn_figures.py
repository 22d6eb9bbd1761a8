"""The figures that describe the Bonn data itself: Hussein's Fig. 1, and Talathi's Figs. 1 and 2."""

import numpy as np
from ml_collections import ConfigDict
from scipy.signal import correlate

from eegjax.data.recording import Source
from eegjax.evaluation.voting import rows_by_value
from eegjax.progress import SILENT
from eegjax.reporting.canvas import Picture, drawing
from eegjax.reporting.table import Table, number
from eegjax.runs.config_folds import load_data
from eegjax.sweeps.items import Shown

_CHUNK = 80


def samples(config: ConfigDict) -> list[Shown]:
    """Draws the first record of each set."""
    title, records = _first_of_each_set(config)
    with drawing(picture := Picture(), title, (9, 1 + 1.2 * len(records)), len(records), 1, sharex=True) as panels:
        for axes, record in zip(panels, records):
            axes.plot(np.arange(record.samples) / record.fs, _signal(record), linewidth=0.5)
            axes.set_ylabel(f"{record.label}, µV")
        panels[-1].set_xlabel("seconds")
    return [picture]


def samples_with_spectra(config: ConfigDict) -> list[Shown]:
    """Draws the first record of each set, with its spectrogram and its autocorrelation."""
    title, records = _first_of_each_set(config)
    with drawing(picture := Picture(), title, (11, 1 + 1.4 * len(records)), len(records), 3, sharex="col") as grid:
        for record, (left, middle, right) in zip(records, grid.reshape(-1, 3)):
            signal = _signal(record)
            times = np.arange(record.samples) / record.fs
            left.plot(times, signal, linewidth=0.4)
            middle.specgram(signal - signal.mean(), NFFT=128, Fs=record.fs, noverlap=112, vmin=-20, vmax=40)
            right.plot(times, autocorrelation(signal), linewidth=0.7)
            left.set_ylabel(f"{record.label}, µV")
            middle.set_ylabel("Hz")
            right.set(ylabel="autocorrelation", xlim=(0, 3), ylim=(-1, 1))
        for axes, name in zip(grid[-3:], ("seconds", "seconds", "lag, s")):
            axes.set_xlabel(name)
    return [picture]


def correlation_lengths(config: ConfigDict) -> list[Shown]:
    """Shows when each record's autocorrelation first falls below zero, with and without the record's mean."""
    dataset = load_data(config, SILENT)
    signals = [_signal(record) for record in dataset.records]
    readings = {
        "as recorded": np.array([correlation_length(signal) for signal in signals]) / dataset.fs,
        "less its mean": np.array([correlation_length(signal - signal.mean()) for signal in signals]) / dataset.fs,
    }
    chunk = _CHUNK / dataset.fs
    sets = {**rows_by_value(np.array([record.label for record in dataset.records])), "all": np.arange(len(signals))}
    rows = []
    for name, own in sets.items():
        cells = [
            (number(np.median(each[own]), 2), number(100 * np.mean(each[own] <= chunk))) for each in readings.values()
        ]
        rows.append([name, *(cell for pair in cells for cell in pair)])
    header = ["set", *(f"{what}, {reading}" for reading in readings for what in ("median in s", "% within a chunk"))]
    with drawing(picture := Picture(), f"Correlation lengths ({dataset.title})", (10, 3.4), 1, 2) as panels:
        for axes, (reading, seconds) in zip(panels, readings.items()):
            axes.hist(seconds, bins=48)
            axes.axvline(chunk, color="C3", label=f"a chunk of {_CHUNK} samples")
            axes.set(title=f"Each record {reading}", xlabel="seconds to the first zero", ylabel="records")
        panels[-1].legend()
    note = "The paper finds one peak near 0.5 s, and one at 23.6 s for records whose autocorrelation stays positive."
    return [Table(f"Correlation lengths ({dataset.title})", header, rows, note), picture]


def autocorrelation(signal: np.ndarray) -> np.ndarray:
    products = correlate(signal, signal)[len(signal) - 1 :]
    return products / (products[0] or 1)


def correlation_length(signal: np.ndarray) -> int:
    """Returns the first lag at which the autocorrelation is negative, or the whole length if it never is."""
    negative = np.flatnonzero(autocorrelation(signal) < 0)
    return int(negative[0]) if len(negative) else len(signal)


def _first_of_each_set(config: ConfigDict) -> tuple[str, list[Source]]:
    dataset = load_data(config, SILENT)
    first = {str(record.label): record for record in reversed(dataset.records)}
    return f"The first record of each set ({dataset.title})", [first[label] for label in sorted(first)]


def _signal(record: Source) -> np.ndarray:
    return record.read(0, record.samples)[:, 0].astype(float)
