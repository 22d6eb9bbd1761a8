"""Computing a run's score again without each group of records, for its interval and for its difference from others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegjax.evaluation.metrics import resampled_metric
from eegjax.evaluation.statistics import Difference, difference, jackknife_weights, percent_interval
from eegjax.evaluation.voting import Decisions, rows_by_value


class Sample(NamedTuple):
    """The decisions behind one score, which is the mean of a metric over units such as folds."""

    metric: str
    positive: int
    decisions: Decisions
    units: np.ndarray  # the unit of each decision; a pooled score has only one
    groups: np.ndarray  # the independent group of each decision, such as its subject

    @property
    def num_groups(self) -> int:
        """The number of groups that the score rests on. All metrics but accuracy rest on the scarcest class."""
        labels = self.decisions.label
        if self.metric == "accuracy":
            return len(np.unique(self.groups))
        return min(len(np.unique(self.groups[labels == label])) for label in np.unique(labels))

    def estimates(self, all_groups: np.ndarray) -> np.ndarray:
        """Returns the score under the `jackknife_weights` of the sorted `all_groups`."""
        weights = jackknife_weights(len(all_groups))
        total = np.zeros(len(weights))
        count = np.zeros(len(weights))
        for rows in rows_by_value(self.units).values():
            names, groups = np.unique(self.groups[rows], return_inverse=True)
            own_weights = weights[:, np.searchsorted(all_groups, names)]
            values = resampled_metric(self.metric, self.decisions.take(rows), self.positive, groups, own_weights)
            # A unit counts less when it loses a group, and not at all when it loses its only one.
            share = own_weights.mean(axis=1) * np.isfinite(values)
            total += share * np.nan_to_num(values)
            count += share
        return np.divide(total, count, out=np.full(len(weights), np.nan), where=count > 0)


def interval(seeds: Sequence[Sample]) -> tuple[float, float]:
    """Returns the 95% interval of a score, which is the mean over one or more seeds."""
    (estimates,) = mean_estimates([seeds])
    sizes = {"num_groups": seeds[0].num_groups, "num_decisions": len(seeds[0].groups)}
    if seeds[0].metric != "kappa":
        return percent_interval(estimates, **sizes)
    low, high = percent_interval(50 + estimates / 2, **sizes)
    return 2 * low - 100, 2 * high - 100


def compare(first: Sequence[Sample], second: Sequence[Sample]) -> Difference:
    """Returns the first score less the second. Both lose the same groups, so what the groups share cancels."""
    one, other = mean_estimates([first, second])
    return difference(one - other, min(first[0].num_groups, second[0].num_groups))


def mean_estimates(settings: Sequence[Sequence[Sample]]) -> np.ndarray:
    """Returns the estimates `(setting, estimate)` of each setting's mean over its seeds."""
    all_groups = np.unique(np.concatenate([sample.groups for seeds in settings for sample in seeds]))
    return np.array([np.mean([sample.estimates(all_groups) for sample in seeds], axis=0) for seeds in settings])
