"""Finding records that are near copies of each other, most likely channels that were recorded together."""

import numpy as np

from eegjax.data.store import Dataset
from eegjax.errors import UserError

CORRELATION = 0.8


def twin_groups(dataset: Dataset) -> np.ndarray:
    """A group number for each record. Records of one label are joined where |r| at lag zero exceeds 0.8."""
    from scipy.sparse.csgraph import connected_components

    if dataset.continuous:
        raise UserError("split.group=twin is for sets of short labelled records, like Bonn. Use subject.")
    samples = min(record.samples for record in dataset.records)
    signals = np.stack([record.read(0, samples) for record in dataset.records]).astype(np.float64)
    signals = (signals - signals.mean(1, keepdims=True)).reshape(len(signals), -1)
    norms = np.linalg.norm(signals, axis=1, keepdims=True)
    signals /= np.where(norms > 0, norms, 1)
    labels = np.array([record.label for record in dataset.records])
    joined = (np.abs(signals @ signals.T) > CORRELATION) & (labels[:, None] == labels)
    return connected_components(joined, directed=False)[1]
