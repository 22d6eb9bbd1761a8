"""Classifies Bonn records in white noise at −20 dB from their rms alone, on the folds of `hussein_lstm`.

The noise is scaled to each record, so its level gives away the record's amplitude. These scores are what a model gets
from that, without seeing anything of the EEG.

python -m benchmarks.amplitude_alone
"""

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import eegjax
from eegjax.preprocessing import add_noise

_PROBLEMS = ("A-E", "ABCD-E", "A-C-E", "A-B-C-D-E")
_FS = 173.61


def noisy_log_rms(key: jax.Array, windows: np.ndarray) -> np.ndarray:
    """Returns one feature for each window of shape `(time, 1)`."""
    noisy = np.asarray(add_noise(key, windows, _FS, kind="white", snr_db=-20))
    return np.log(np.sqrt(np.mean(noisy**2, axis=1)))


def main() -> None:
    train_key, test_key = jax.random.split(jax.random.key(0))
    for classes in _PROBLEMS:
        accuracies = []
        for fold in eegjax.folds(eegjax.load_config("hussein_lstm", {"data.classes": classes})):
            # One feature needs no regularisation.
            classifier = LogisticRegression(C=np.inf, max_iter=1000)
            classifier.fit(noisy_log_rms(train_key, fold.train.x), fold.train.y)
            accuracies.append(classifier.score(noisy_log_rms(test_key, fold.test.x), fold.test.y))
        print(f"{classes}: {100 * np.mean(accuracies):.1f}")


if __name__ == "__main__":
    main()
