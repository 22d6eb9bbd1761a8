"""Intervals and significance tests. They resample whole clusters, since windows of one record are not independent."""

from collections.abc import Sequence

import numpy as np

_RESAMPLES = 2000


def mean_and_sd(values: Sequence[float]) -> tuple[float, float]:
    """Returns the mean and sample standard deviation of the finite values. The sd of one value is NaN."""
    defined = np.array([value for value in values if np.isfinite(value)])
    return (defined.mean() if len(defined) else np.nan), (defined.std(ddof=1) if len(defined) > 1 else np.nan)


def cluster_weights(count: int, seed: int) -> np.ndarray:
    """Returns how often each bootstrap draw takes each cluster, as an array `(draw, cluster)`."""
    return np.random.default_rng([seed, 2]).multinomial(count, np.full(count, 1 / count), _RESAMPLES)


def interval_of(draws: np.ndarray) -> tuple[float, float]:
    """Returns the 95% percentile interval of the finite bootstrap draws."""
    draws = draws[np.isfinite(draws)]
    return tuple(np.percentile(draws, [2.5, 97.5])) if len(draws) else (np.nan, np.nan)


def two_sided_p(draws: np.ndarray, clusters: int) -> float:
    """Returns the two-sided p value of a difference from its bootstrap draws.

    It is never below the chance that all `clusters` agree in sign. A few clusters that agree would otherwise seem
    certain.
    """
    draws = draws[np.isfinite(draws)]
    lesser = min(np.sum(draws <= 1e-9), np.sum(draws >= -1e-9))
    return min(1.0, max(2 * (lesser + 1) / (len(draws) + 1), 2 * 0.5**clusters)) if len(draws) else np.nan


def holm(chances: np.ndarray) -> np.ndarray:
    """Corrects p values for their number (Holm 1979). A NaN stays NaN, and is not counted."""
    order = np.argsort(chances)[: np.isfinite(chances).sum()]
    corrected = np.full(len(chances), np.nan)
    corrected[order] = np.minimum(1, np.maximum.accumulate(chances[order] * np.arange(len(order), 0, -1)))
    return corrected


def poisson_interval(count: int) -> tuple[float, float]:
    """Returns the exact 95% interval for the mean of a Poisson count (Garwood 1936)."""
    from scipy.special import gammaincinv

    return float(gammaincinv(count, 0.025)) if count else 0.0, float(gammaincinv(count + 1, 0.975))


def kruskal_wallis(samples: Sequence[Sequence[float]]) -> tuple[float, float] | None:
    """Returns H and p of the Kruskal-Wallis test, or None if there are too few samples for it."""
    from scipy.stats import kruskal

    if len(samples) < 2 or min(map(len, samples)) < 2:
        return None
    if len({value for sample in samples for value in sample}) == 1:
        return 0.0, 1.0
    statistic, p = kruskal(*samples)
    return float(statistic), float(p)
