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
    weights = cluster_weights(count, seed)
    return interval_of(
        statistic(np.tensordot(weights, clusters, 1)) if clusters.ndim > 1 else weights @ clusters / count
    )


def cluster_weights(count: int, seed: int) -> np.ndarray:
    """How often each cluster is drawn, as (draw, cluster)."""
    return np.random.default_rng([seed, 2]).multinomial(count, np.full(count, 1 / count), _RESAMPLES)


def interval_of(draws: np.ndarray) -> tuple[float, float]:
    draws = draws[np.isfinite(draws)]
    return tuple(np.percentile(draws, [2.5, 97.5])) if len(draws) else (np.nan, np.nan)


def two_sided_p(draws: np.ndarray, clusters: int) -> float:
    """From the redrawn values of a difference: twice the share on the lesser side of zero.

    It is never less than the chance that all `clusters` agree, since a few that do would otherwise seem certain.
    """
    draws = draws[np.isfinite(draws)]
    lesser = min(np.sum(draws <= 1e-9), np.sum(draws >= -1e-9))
    return min(1.0, max(2 * (lesser + 1) / (len(draws) + 1), 2 * 0.5**clusters)) if len(draws) else np.nan


def holm(chances: np.ndarray) -> np.ndarray:
    """The p values after Holm's (1979) correction for their number. NaN stays, and does not count."""
    order = np.argsort(chances)[: np.isfinite(chances).sum()]
    corrected = np.full(len(chances), np.nan)
    corrected[order] = np.minimum(1, np.maximum.accumulate(chances[order] * np.arange(len(order), 0, -1)))
    return corrected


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
