"""From the probabilities of windows to decisions about windows, pieces and records."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Decisions(NamedTuple):
    """One row for each window, piece or record that was classified."""

    record: np.ndarray
    start: np.ndarray  # in samples
    label: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray  # (row, class)

    @classmethod
    def joined(cls, decisions: Sequence["Decisions"]) -> "Decisions":
        return cls(*map(np.concatenate, zip(*decisions)))

    def take(self, rows: np.ndarray) -> "Decisions":
        return Decisions(*(column[rows] for column in self))


def rows_by_value(values: np.ndarray) -> dict[Any, np.ndarray]:
    """Returns the rows at which each value stands, in the order of the values."""
    distinct, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return dict(zip(distinct.tolist(), np.split(np.argsort(inverse, kind="stable"), np.cumsum(counts)[:-1])))


def majority_vote(probabilities: np.ndarray) -> np.ndarray:
    """Returns the class that most windows in `(..., window, class)` predict. The mean probability breaks ties."""
    one_hot = np.eye(probabilities.shape[-1], dtype=int)[probabilities.argmax(-1)]
    votes = one_hot.sum(axis=-2)
    has_most_votes = votes == votes.max(axis=-1, keepdims=True)
    return np.where(has_most_votes, probabilities.mean(axis=-2), -1).argmax(-1)


def decide(
    level: str, records: np.ndarray, starts: np.ndarray, labels: np.ndarray, probabilities: np.ndarray
) -> Decisions:
    """Makes one decision for each window, for each piece by vote, or for each record by its mean probability.

    Args:
        level: "window", "vote" or "record". Each piece of the level "frame" is a frame, with one set of probabilities.
        records: The record index of each piece.
        starts: The first sample of each window, of shape `(piece, window)`.
        labels: The class of each piece.
        probabilities: The model's output, of shape `(piece, window, class)`.
    """
    _, windows, classes = probabilities.shape
    if level in ("window", "frame"):
        flat = probabilities.reshape(-1, classes)
        return Decisions(records.repeat(windows), starts.ravel(), labels.repeat(windows), flat.argmax(-1), flat)
    if level == "vote":
        return Decisions(records, starts[:, 0], labels, majority_vote(probabilities), probabilities.mean(axis=1))
    indices, first_rows = np.unique(records, return_index=True)
    means = np.stack([probabilities[rows].mean(axis=(0, 1)) for rows in rows_by_value(records).values()])
    return Decisions(indices, starts[first_rows, 0], labels[first_rows], means.argmax(-1), means)
