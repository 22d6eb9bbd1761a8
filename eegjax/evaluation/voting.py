"""From the probabilities of windows to decisions about windows, pieces and records."""

from collections.abc import Sequence
from typing import NamedTuple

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
        level: "window", "vote" or "record".
        records: The record index of each piece.
        starts: The first sample of each window, of shape `(piece, window)`.
        labels: The class of each piece.
        probabilities: The model's output, of shape `(piece, window, class)`.
    """
    _, windows, classes = probabilities.shape
    if level == "window":
        flat = probabilities.reshape(-1, classes)
        return Decisions(records.repeat(windows), starts.ravel(), labels.repeat(windows), flat.argmax(-1), flat)
    if level == "vote":
        return Decisions(records, starts[:, 0], labels, majority_vote(probabilities), probabilities.mean(axis=1))
    indices, first_rows = np.unique(records, return_index=True)
    means = np.stack([probabilities[records == index].mean(axis=(0, 1)) for index in indices])
    return Decisions(indices, starts[first_rows, 0], labels[first_rows], means.argmax(-1), means)
