"""Classical classifiers from scikit-learn, to score on the same folds as a model."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.preprocessing import EEG_BANDS, band_power, welch, zscore

_MAX_EXAMPLES = 20_000  # An SVM's training time grows with the square of this.


def spectrum_and_moments(x: Array, fs: float) -> Array:
    """Returns the log Welch spectrum in 65 bins, followed by the log sd, skewness and log kurtosis."""
    standard = zscore(x)
    moments = [jnp.log1p(x.std(-2)), jnp.mean(standard**3, -2), jnp.log1p(jnp.mean(standard**4, -2))]
    return jnp.concatenate([jnp.log(welch(x, fs, min(128, x.shape[-2]))[1] + 1e-6), jnp.stack(moments, -2)], -2)


def log_band_power(x: Array, fs: float) -> Array:
    """Returns the absolute and the relative log power in each EEG band."""
    bands = [band for band in EEG_BANDS if band[0] < fs / 2]
    return jnp.concatenate([band_power(x, fs, bands, relative, log=True) for relative in (False, True)], -2)


# The baseline "time" gets only the start of each window. The others get the model's own features.
FEATURE_FUNCTIONS = {"svm_spectrum": spectrum_and_moments, "trees_bands": log_band_power}


def training_rows(labels: np.ndarray, seed: int) -> np.ndarray:
    return sample_rows(labels, _MAX_EXAMPLES, seed)


def fit_baseline(
    name: str, train: np.ndarray, labels: np.ndarray, *, seed: int
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Fits a baseline, and returns a function from features to predicted classes and scores `(row, class)`.

    The scores add up to 1. An SVM's scores are a softmax of its margins, so they rank windows but are not calibrated.
    """
    from scipy.special import softmax

    classifier = _classifier(name, len(train), seed).fit(train.reshape(len(train), -1), labels)

    def predict(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        test = features.reshape(len(features), -1)
        if not name.startswith("svm"):
            scores = classifier.predict_proba(test)
            return scores.argmax(-1), scores
        margins = classifier.decision_function(test)
        if margins.ndim == 1:
            return (margins >= 0).astype(int), softmax(np.column_stack([0 * margins, margins]), -1)
        return classifier.predict(test), softmax(margins, -1)

    return predict


def sample_rows(labels: np.ndarray, most: int, seed: int) -> np.ndarray:
    """Samples at most `most` rows. Only the largest classes are thinned, so a rare class stays whole."""
    counts = np.bincount(labels)
    cap = np.searchsorted(np.minimum(counts, np.arange(most + 1)[:, None]).sum(1), most, side="right") - 1
    shuffled = np.random.default_rng([seed, 3]).permutation(len(labels))
    return np.sort(np.concatenate([shuffled[labels[shuffled] == label][:cap] for label in range(len(counts))]))


def _classifier(name: str, examples: int, seed: int) -> Any:
    from sklearn import ensemble, neighbors, pipeline, preprocessing, svm, tree

    if name == "time":
        return tree.DecisionTreeClassifier(max_leaf_nodes=8, class_weight="balanced", random_state=seed)
    if name == "trees_bands":
        return ensemble.ExtraTreesClassifier(200, class_weight="balanced", random_state=seed)
    if name == "knn":
        classifier = neighbors.KNeighborsClassifier(min(3, examples))
    else:
        classifier = svm.SVC(C=10, class_weight="balanced")
    return pipeline.make_pipeline(preprocessing.StandardScaler(), classifier)
