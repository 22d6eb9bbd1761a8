"""A task with a label for each frame of a window, such as each second.

Its pieces are the labelled frames, so splits and scores count frames. Its windows start on frames, and may overlap.
"""

import dataclasses
import functools
import math

import numpy as np

from eegjax.tasks.labeling import UNLABELLED
from eegjax.tasks.windows import Task, WindowSizes, WindowTable


def blend_weights(frames: int) -> np.ndarray:
    """Returns each frame's weight where windows overlap. A frame in the middle has context on both sides."""
    places = np.arange(frames)
    return np.minimum(places + 1, frames - places).astype(float)


def windows_to_cover(samples: int, length: int, stride: int) -> int:
    """Returns how many windows it takes to cover a signal. The last one may reach past its end."""
    return 1 + max(0, math.ceil((samples - length) / stride)) if samples else 0


def mirrored(signal: np.ndarray, length: int) -> np.ndarray:
    """Fills a signal `(time, channel)` up to `length` with its mirror image, which adds no step and no silence."""
    return np.pad(signal, ((0, length - len(signal)), (0, 0)), mode="symmetric")


@dataclasses.dataclass(frozen=True, eq=False)
class FrameTask(Task):
    """A task whose pieces are frames. The `label` of a training window is the rarest class among its frames."""

    def with_training_windows(self) -> "FrameTask":
        """Returns this task with every training window that holds a labelled frame."""
        windows = self._grid(self.sizes.train_stride, cover_the_end=False)
        firsts, stops = self._pieces_in(windows)
        labels = np.zeros(len(firsts), int)
        for label in np.argsort(-self.available, kind="stable"):
            count_before = np.r_[0, np.cumsum(self.pieces.label == label)]
            labels[count_before[stops] > count_before[firsts]] = label
        has_label = stops > firsts
        windows = windows._replace(label=labels).take(has_label)
        return dataclasses.replace(self, windows=windows, window_piece=firsts[has_label])

    def as_short_windows(self) -> Task:
        """Returns the task in which each frame is a window, for a classifier that gives one class a window."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        frame = self.sizes.frame
        sizes = WindowSizes(length=frame, train_stride=frame, piece=frame, test_stride=frame)
        fields.update(sizes=sizes, windows=self.pieces, window_piece=np.arange(len(self.pieces.label)))
        return Task(**fields)

    def windows_of(self, pieces: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self._holds_any(self.windows, pieces))

    def windows_over(self, record: int, stride: int) -> WindowTable:
        return self._grid(stride, cover_the_end=True, record=record)

    def training_labels(self, pieces: np.ndarray) -> np.ndarray:
        return self.pieces.label[pieces] if len(self.windows_of(pieces)) else np.zeros(0, int)

    def test_rows(self, pieces: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self._holds_any(self._test_windows, pieces))

    def test_windows_at(self, rows: np.ndarray) -> WindowTable:
        return self._test_windows.take(rows)

    def pieces_of(self, rows: np.ndarray, *, for_testing: bool) -> np.ndarray:
        firsts, stops = self._pieces_in(self.test_windows_at(rows) if for_testing else self.windows.take(rows))
        pieces = np.arange(len(self.pieces.label))
        begun, ended = (np.searchsorted(np.sort(edges), pieces, side="right") for edges in (firsts, stops))
        return np.flatnonzero(begun > ended)

    def by_piece(self, pieces: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        rows = self._piece_of_each_frame(self.test_windows(pieces))
        weights = np.broadcast_to(blend_weights(self.sizes.frames), rows.shape)
        is_wanted = np.isin(rows, pieces)
        places = np.searchsorted(pieces, rows[is_wanted])
        weighted = probabilities[is_wanted] * weights[is_wanted, None]
        sums = np.column_stack([np.bincount(places, of_class) for of_class in weighted.T])
        return (sums / np.bincount(places, weights[is_wanted])[:, None]).astype(np.float32)[:, None]

    def targets(self, table: WindowTable, ranges: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        rows = self._piece_of_each_frame(table)
        has_label = rows >= 0
        if ranges is not None:
            starts, stops = ranges
            has_label &= np.searchsorted(starts, rows, side="right") > np.searchsorted(stops, rows, side="right")
        return np.where(has_label, self.pieces.label[rows], UNLABELLED)

    def recorded_samples(self, table: WindowTable) -> np.ndarray:
        stretches, stops = self._stretches
        own = np.searchsorted(stretches.keys(), table.keys(), side="right") - 1
        return np.minimum(stops[own] - table.start, self.sizes.length)

    def read(self, table: WindowTable) -> np.ndarray:
        recorded = self.recorded_samples(table)
        is_whole = recorded == self.sizes.length
        windows = np.empty((len(recorded), self.sizes.length, len(self.dataset.channels)), np.float32)
        windows[is_whole] = super().read(table.take(is_whole))
        for row in np.flatnonzero(~is_whole):
            start = int(table.start[row])
            signal = self.dataset.records[table.record[row]].read(start, start + int(recorded[row]))
            windows[row] = mirrored(signal, self.sizes.length)
        return windows

    @functools.cached_property
    def _stretches(self) -> tuple[WindowTable, np.ndarray]:
        """Where each stretch without a gap starts, and where its last whole frame ends."""
        frame = self.sizes.frame
        rows = [
            (index, start, stop - (stop - start) % frame)
            for index, record in enumerate(self.dataset.records)
            for start, stop in record.stretches()
            if stop - start >= frame
        ]
        records, starts, stops = np.array(rows).T
        return WindowTable(records, starts, np.zeros_like(starts)), stops

    @functools.cached_property
    def _test_windows(self) -> WindowTable:
        """These are the windows that a detector runs on, so both give a frame the same probability."""
        return self._grid(self.sizes.test_stride, cover_the_end=True)

    @functools.cached_property
    def _piece_keys(self) -> np.ndarray:
        return self.pieces.keys()

    def _grid(self, stride: int, *, cover_the_end: bool, record: int | None = None) -> WindowTable:
        """Returns windows at regular steps. A stretch that is shorter than a window always gets one."""
        stretches, stops = self._stretches
        if record is not None:
            stretches, stops = stretches.take(stretches.record == record), stops[stretches.record == record]
        length = self.sizes.length
        sizes = stops - stretches.start
        counts = 1 + np.maximum(sizes - length, 0) // stride
        if cover_the_end:
            counts = np.array([windows_to_cover(size, length, stride) for size in sizes.tolist()], int)
        table = stretches.take(np.arange(len(counts)).repeat(counts))
        numbers = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        return table._replace(start=table.start + numbers * stride)

    def _pieces_in(self, table: WindowTable) -> tuple[np.ndarray, np.ndarray]:
        """Returns the range of rows that the labelled frames of each window have among the pieces."""
        keys = table.keys()
        return np.searchsorted(self._piece_keys, [keys, keys + self.recorded_samples(table)])  # type: ignore[return-value]

    def _holds_any(self, table: WindowTable, pieces: np.ndarray) -> np.ndarray:
        """Returns whether each window holds any of the pieces, whose rows are sorted."""
        firsts, stops = self._pieces_in(table)
        return np.searchsorted(pieces, stops) > np.searchsorted(pieces, firsts)

    def _piece_of_each_frame(self, table: WindowTable) -> np.ndarray:
        """Returns rows of the pieces, of shape `(window, frame)`. A frame that is no piece gets -1."""
        offsets = np.arange(0, self.sizes.length, self.sizes.frame)
        keys = table.keys()[:, None] + offsets
        rows = np.searchsorted(self._piece_keys, keys)
        is_piece = self._piece_keys.take(rows, mode="clip") == keys
        return np.where(is_piece & (offsets < self.recorded_samples(table)[:, None]), rows, -1)
