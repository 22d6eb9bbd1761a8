"""Pauses in Persyst and BrainVision recordings. Their files state when each stretch began, and MNE closes them up."""

import contextlib
import dataclasses
import datetime
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegjax.data.clocks import Pause, span_with_pauses
from eegjax.data.recording import Source, check_size
from eegjax.errors import count_of, warn

_DAY = 86_400
_LEAST_SECONDS = 1.0  # Recorders note the time now and then, and a smaller slip is the drift of their clock.


def persyst_pauses(layout: Path, fs: float, samples: int) -> tuple[Pause, ...]:
    """Reads the section [SampleTimes], whose lines give a sample and its seconds since midnight."""
    section = re.search(r"^\[SampleTimes\]([^\[]*)", layout.read_text("latin-1"), re.MULTILINE | re.IGNORECASE)
    lines = re.findall(r"^\s*(\d+)\s*=\s*(\d+(?:\.\d*)?)\s*$", section[1] if section else "", re.MULTILINE)
    starts: list[tuple[int, float]] = []
    for sample, seconds in sorted((int(sample), float(seconds)) for sample, seconds in lines):
        # The count may begin again at midnight.
        while starts and seconds < starts[-1][1] - _LEAST_SECONDS:
            seconds += _DAY
        starts.append((sample, seconds))
    return _between(layout, starts, fs, samples)


def brainvision_pauses(markers: Path, fs: float, samples: int) -> tuple[Pause, ...]:
    """Reads the markers "New Segment", each of which gives a sample, counted from 1, with its date and time."""
    lines = re.findall(
        r"^Mk\d+=New Segment,.*,(\d+),\d+,-?\d+,(\d{20})\s*$", markers.read_text("latin-1"), re.MULTILINE
    )
    starts = []
    for sample, text in lines:
        with contextlib.suppress(ValueError):  # An unknown date is written as zeros.
            moment = datetime.datetime.strptime(text, "%Y%m%d%H%M%S%f").replace(tzinfo=datetime.UTC)
            starts.append((int(sample) - 1, moment.timestamp()))
    return _between(markers, sorted(starts), fs, samples)


def _between(path: Path, starts: Sequence[tuple[int, float]], fs: float, samples: int) -> tuple[Pause, ...]:
    """Returns the pauses between stretches, each of which is given by its first sample and its time in seconds."""
    pauses = []
    for (earlier_sample, earlier_time), (sample, time) in itertools.pairwise(starts):
        late = time - earlier_time - (sample - earlier_sample) / fs
        # A clip keeps the times of the whole recording that it was cut from.
        if 0 < sample < samples and late >= _LEAST_SECONDS:
            pauses.append(Pause(sample / fs, round(late * fs) / fs))
        elif sample < samples and late <= -_LEAST_SECONDS:
            warn(
                f"{path}: its clock goes back by {-late:g} s at {sample / fs:g} s. Later times of day are that far off."
            )
    return tuple(pauses)


def with_gaps(source: Source, pauses: Sequence[Pause]) -> Source:
    """Returns a source with a gap in place of each pause, so that its seconds are those of the clock."""
    if not pauses:
        return source
    firsts = [0, *(round(pause.at * source.fs) for pause in pauses), source.samples]
    shifts = [0, *itertools.accumulate(round(pause.seconds * source.fs) for pause in pauses)]
    samples = source.samples + shifts[-1]
    check_size(source.name, len(source.channels), source.fs, samples)

    def read(start: int, stop: int) -> np.ndarray:
        signal = np.zeros((stop - start, len(source.channels)), np.float32)
        for (first, last), shift in zip(itertools.pairwise(firsts), shifts):
            low, high = max(start, first + shift), min(stop, last + shift)
            if low < high:
                signal[low - start : high - start] = source.read(low - shift, high - shift)
        return signal

    gaps = [
        ((first + before) / source.fs, (first + after) / source.fs)
        for first, (before, after) in zip(firsts[1:], itertools.pairwise(shifts))
    ]
    warn(
        f"{source.name} has {count_of(len(gaps), 'pause')}, the first at {gaps[0][0]:g} s. Times are kept; "
        "the gaps are not analysed."
    )
    for start, stop in source.gaps:
        onset, duration = span_with_pauses(start, stop - start, pauses)
        gaps.append((onset, onset + duration))
    return dataclasses.replace(source, samples=samples, read=read, gaps=tuple(sorted(gaps)))
