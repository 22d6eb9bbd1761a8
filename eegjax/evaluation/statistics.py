"""Intervals and significance tests. They leave out whole groups, since the windows of one record are not independent.

A score is computed once on all the data, and once without each group. The spread of those estimates is the jackknife's
standard error. With few groups, a percentile bootstrap would cover the truth far less often than it claims.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LEAST_GROUPS = 5  # With fewer, no interval or test holds its level.
NO_INTERVAL = (np.nan, np.nan)
_MOST_ESTIMATES = 200


class Difference(NamedTuple):
    """A difference between two scores, with its 95% interval and its two-sided p value."""

    value: float
    low: float = np.nan
    high: float = np.nan
    p: float = np.nan


def mean_and_sd(values: Sequence[float]) -> tuple[float, float]:
    """Returns the mean and sample standard deviation of the finite values. The sd of one value is NaN."""
    defined = np.array([value for value in values if np.isfinite(value)])
    return (defined.mean() if len(defined) else np.nan), (defined.std(ddof=1) if len(defined) > 1 else np.nan)


def jackknife_weights(num_groups: int) -> np.ndarray:
    """Returns weights `(estimate, group)`. The first row has all groups, and each other row lacks some.

    A row lacks one group, unless there are so many that it saves time to leave out several at once.
    """
    count = min(num_groups, _MOST_ESTIMATES)
    left_out_by = np.random.default_rng(0).permutation(num_groups) % count
    return (left_out_by != np.arange(-1, count)[:, None]).astype(float)


def percent_interval(estimates: np.ndarray, num_groups: int, num_decisions: float = np.inf) -> tuple[float, float]:
    """Returns the 95% interval of a percentage, from its estimates under `jackknife_weights`.

    It is Wilson's interval for as many independent trials as would have the same variance (Korn and Graubard 1998).
    """
    variance = _variance(estimates / 100)
    if num_groups < LEAST_GROUPS or not np.isfinite(variance):
        return NO_INTERVAL
    fraction = estimates[0] / 100
    # If the groups all agree, nothing shows that a group is worth more than one trial.
    trials = fraction * (1 - fraction) / variance if variance > 1e-18 and 0 < fraction < 1 else num_groups
    ratio = _t(estimates, num_groups) ** 2 / np.clip(trials, 1, num_decisions)
    centre = (fraction + ratio / 2) / (1 + ratio)
    half_width = np.sqrt(ratio * fraction * (1 - fraction) + ratio**2 / 4) / (1 + ratio)
    return 100 * float(np.clip(centre - half_width, 0, fraction)), 100 * float(
        np.clip(centre + half_width, fraction, 1)
    )


def mean_interval(percentages: Sequence[float]) -> tuple[float, float]:
    """Returns the 95% interval of the mean of independent percentages."""
    values = np.array([value for value in percentages if np.isfinite(value)])
    if len(values) < LEAST_GROUPS:
        return NO_INTERVAL
    weights = jackknife_weights(len(values))
    return percent_interval(weights @ values / weights.sum(axis=1), len(values))


def difference(estimates: np.ndarray, num_groups: int) -> Difference:
    """Tests whether a difference is zero, from its estimates under `jackknife_weights`."""
    from scipy.special import stdtr

    value, error = float(estimates[0]), np.sqrt(_variance(estimates))
    if num_groups < LEAST_GROUPS or not np.isfinite(error):
        return Difference(value)
    if error < 1e-9:
        # All groups agree exactly, so only the test of their signs is left.
        return Difference(value, p=1.0 if abs(value) < 1e-9 else 2 * 0.5**num_groups)
    half_width = _t(estimates, num_groups) * error
    p = 2 * stdtr(_degrees_of_freedom(estimates, num_groups), -abs(value) / error)
    return Difference(value, value - half_width, value + half_width, float(p))


def count_interval(counts: Sequence[int], seconds: Sequence[float]) -> tuple[float, float]:
    """Returns the 95% interval for the mean of a total count, given the count and the time of each group.

    It is the exact Poisson interval (Garwood 1936), widened by as much as the groups differ more than Poisson counts
    would. Too few groups cannot show that, and get the Poisson interval itself.
    """
    from scipy.special import gammaincinv, ndtri

    total = sum(counts)
    dispersion = 1.0
    if total and len(counts) >= LEAST_GROUPS:
        weights = jackknife_weights(len(counts))
        estimates = weights @ counts / (weights @ seconds) * sum(seconds)
        dispersion = max(1.0, _variance(estimates) / total * (_t(estimates, len(counts)) / ndtri(0.975)) ** 2)
    low = dispersion * gammaincinv(total / dispersion, 0.025) if total else 0.0
    return float(low), float(dispersion * gammaincinv(total / dispersion + 1, 0.975))


def holm(chances: np.ndarray) -> np.ndarray:
    """Corrects p values for their number (Holm 1979). A NaN stays NaN, and is not counted."""
    order = np.argsort(chances)[: np.isfinite(chances).sum()]
    corrected = np.full(len(chances), np.nan)
    corrected[order] = np.minimum(1, np.maximum.accumulate(chances[order] * np.arange(len(order), 0, -1)))
    return corrected


def kruskal_wallis(samples: Sequence[Sequence[float]]) -> tuple[float, float] | None:
    """Returns H and p of the Kruskal-Wallis test, or None if there are too few samples for it."""
    from scipy.stats import kruskal

    if len(samples) < 2 or min(map(len, samples)) < 2:
        return None
    if len({value for sample in samples for value in sample}) == 1:
        return 0.0, 1.0
    statistic, p = kruskal(*samples)
    return float(statistic), float(p)


def _variance(estimates: np.ndarray) -> float:
    others = estimates[1:]
    return float((len(others) - 1) * others.var()) if np.isfinite(estimates).all() else np.nan


def _degrees_of_freedom(estimates: np.ndarray, num_groups: int) -> int:
    return min(num_groups, len(estimates) - 1) - 1


def _t(estimates: np.ndarray, num_groups: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(_degrees_of_freedom(estimates, num_groups), 0.975))
