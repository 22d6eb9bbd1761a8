import numpy as np
import pytest
from sklearn.model_selection import StratifiedKFold

from eegjax.tasks.stratification import stratified_fold_numbers


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("seed", range(20))
def test_the_folds_are_those_of_scikit_learn(seed):
    random = np.random.default_rng(seed)
    strata = random.choice([3, 0, 7, 1], random.integers(40, 200), p=[0.6, 0.3, 0.08, 0.02])
    num_folds = random.integers(2, 11)
    folds = stratified_fold_numbers(strata, num_folds, seed)
    expected = StratifiedKFold(num_folds, shuffle=True, random_state=seed).split(strata, strata)
    for fold, (_, test) in enumerate(expected):
        assert np.flatnonzero(folds == fold).tolist() == test.tolist()
