"""Dealing items into folds so that each fold gets its share of each stratum."""

import numpy as np


def stratified_fold_numbers(strata: np.ndarray, num_folds: int, seed: int) -> np.ndarray:
    """Returns the number of the fold that tests each item.

    The folds are those of scikit-learn's shuffled `StratifiedKFold`. That library takes over a second to import, and a
    later version of it could give a stored run other folds.
    """
    random = np.random.RandomState(seed)
    folds = np.empty(len(strata), int)
    num_dealt = 0
    for stratum in dict.fromkeys(strata.tolist()):
        members = np.flatnonzero(strata == stratum)
        # Each stratum goes on where the last one stopped, so the folds differ in size by one item at most.
        in_turn = np.arange(num_dealt, num_dealt + len(members)) % num_folds
        folds[members] = random.permutation(np.sort(in_turn))
        num_dealt += len(members)
    return folds
