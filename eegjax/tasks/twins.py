"""Finding twins: records so alike that they are most likely channels that were recorded together."""

from collections.abc import Sequence

import numpy as np

from eegjax.data.store import Dataset
from eegjax.errors import UserError

CORRELATION = 0.8


def twin_groups(dataset: Dataset, among: Sequence[int] | None = None, *, on_shortest: bool = False) -> np.ndarray:
    """Returns a group number for each record. Records with one label and |r| above 0.8 at lag zero share a group.

    Only the records `among` are compared, each pair over the length that the two have in common. With `on_shortest`,
    which run folders of version 1 need, all are compared over the length of the shortest record.
    """
    from scipy.sparse.csgraph import connected_components

    if dataset.continuous:
        raise UserError("split.group=twin is for sets of short labelled records, like Bonn. Use subject.")
    records = dataset.records
    lengths = np.zeros(len(records), int)
    for index in range(len(records)) if among is None else among:
        lengths[index] = records[index].samples
    if on_shortest:
        lengths[:] = lengths.min()
    signals = {index: records[index].read(0, lengths[index]) for index in np.flatnonzero(lengths).tolist()}
    labels = np.array([record.label for record in records])
    joined = np.zeros((len(records), len(records)), bool)
    for length in np.unique(lengths[lengths > 0]):
        longer = np.flatnonzero(lengths >= length)
        units = _unit_vectors(np.stack([signals[index][:length] for index in longer.tolist()]))
        exact = lengths[longer] == length
        joined[np.ix_(longer[exact], longer)] = np.abs(units[exact] @ units.T) > CORRELATION
    return connected_components(joined & (labels[:, None] == labels), directed=False)[1]


def _unit_vectors(signals: np.ndarray) -> np.ndarray:
    centered = (signals - signals.mean(1, keepdims=True, dtype=np.float64)).reshape(len(signals), -1)
    norms = np.linalg.norm(centered, axis=1, keepdims=True)
    return centered / np.where(norms > 0, norms, 1)
