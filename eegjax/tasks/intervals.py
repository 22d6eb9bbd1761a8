"""Comparing many windows with many intervals, in memory that grows with their sum and not with their product."""

import numpy as np


def total_overlap(starts: np.ndarray, length: float, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """Returns how much each window overlaps the intervals from `firsts` to `lasts`, summed over the intervals."""

    def covered_before(times: np.ndarray) -> np.ndarray:
        return _time_since(firsts, times) - _time_since(lasts, times)

    return covered_before(starts + length) - covered_before(starts)


def touches(starts: np.ndarray, length: float | np.ndarray, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """Returns whether each window overlaps any of the intervals from `firsts` to `lasts`."""
    num_begun = np.searchsorted(np.sort(firsts), starts + length, side="left")
    num_ended = np.searchsorted(np.sort(lasts), starts, side="right")
    return num_begun > num_ended


def largest_overlap(starts: np.ndarray, length: float, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """Returns the index of the interval that overlaps each window most. It is 0 for a window that overlaps none."""
    order = np.argsort(starts)
    in_order = starts[order]
    indices = np.zeros(len(starts), int)
    largest = np.zeros(len(starts))
    for index, (first, last) in enumerate(zip(firsts, lasts)):
        rows = order[np.searchsorted(in_order, first - length) : np.searchsorted(in_order, last)]
        overlap = np.minimum(starts[rows] + length, last) - np.maximum(starts[rows], first)
        indices[rows[overlap > largest[rows]]] = index
        largest[rows] = np.maximum(largest[rows], overlap)
    return indices


def _time_since(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Returns, for each time, the sum of its distances from all earlier edges."""
    edges = np.sort(edges)
    num_earlier = np.searchsorted(edges, times)
    return num_earlier * times - np.r_[0, np.cumsum(edges)][num_earlier]
