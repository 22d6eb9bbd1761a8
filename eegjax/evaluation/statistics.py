"""Intervals and tests that respect which decisions are independent."""

from collections.abc import Callable, Sequence

import numpy as np

_RESAMPLES = 2000


def mean_and_sd(values: Sequence[float]) -> tuple[float, float]:
    """Of the values that are defined. The sd is the sample's, and NaN for a single value."""
    defined = np.array([value for value in values if np.isfinite(value)])
    return (defined.mean() if len(defined) else np.nan), (defined.std(ddof=1) if len(defined) > 1 else np.nan)


def bootstrap_interval(
    clusters: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray], seed: int
) -> tuple[float, float]:
    """The 95% percentile interval of `statistic` of the clusters' mean, when whole clusters are redrawn."""
    count = len(clusters)
    if count < 2:
        return np.nan, np.nan
    weights = np.random.default_rng([seed, 2]).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    values = statistic(np.tensordot(weights, clusters, 1)) if clusters.ndim > 1 else weights @ clusters / count
    values = values[np.isfinite(values)]
    return tuple(np.percentile(values, [2.5, 97.5])) if len(values) else (np.nan, np.nan)


def poisson_interval(count: int) -> tuple[float, float]:
    """The exact 95% interval for the mean of a count (Garwood 1936)."""
    from scipy.special import gammaincinv

    return float(gammaincinv(count, 0.025)) if count else 0.0, float(gammaincinv(count + 1, 0.975))


def kruskal_wallis(samples: Sequence[Sequence[float]]) -> tuple[float, float] | None:
    """H and p for the hypothesis that all samples come from one distribution, if there is enough to test."""
    from scipy.stats import kruskal

    if len(samples) < 2 or min(map(len, samples)) < 2:
        return None
    if len({value for sample in samples for value in sample}) == 1:
        return 0.0, 1.0
    statistic, p = kruskal(*samples)
    return float(statistic), float(p)
