"""Times a whole cross-validation from a cold start, beside braindecode with the same model, folds and steps.

pip install -e '.[benchmark]' && python -m benchmarks.cross_validation STORE [--steps=600] [--models=eegnet,shallow]
"""

import argparse
import json
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import eegjax
from benchmarks.measure import process_usage
from eegjax.reporting.table import Table


def _keys(store: str, steps: int) -> dict[str, Any]:
    return {"data.path": store, "train.steps": steps, "split.group": "subject", "eval.events": False}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--models", default="eegnet,shallow")
    arguments = parser.parse_args()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    rows = []
    for model in arguments.models.split(","):
        with tempfile.TemporaryDirectory() as folder:
            flags = [f"--config.{key}={value}" for key, value in _keys(arguments.store, arguments.steps).items()]
            ours, _ = process_usage("-m", "eegjax", "run", f"--config=baseline:{model}", *flags, f"--workdir={folder}")
            (row,) = eegjax.results(folder)
            score = Path(folder, "theirs.json")
            words = ("--theirs", model, arguments.store, arguments.steps, score)
            theirs, _ = process_usage("-m", "benchmarks.cross_validation", *words)
            scores = f"{row['score']:.1f} / {json.loads(score.read_text()):.1f}"
        rows.append([model, f"{ours:.0f}", f"{theirs:.0f}", f"{theirs / ours:.1f}×", scores])
    header = ["model", "eegjax, s", "braindecode, s", "speed-up", "balanced accuracy, ours / theirs"]
    print(Table(f"5 folds of {arguments.steps:,} steps on {row['data']}", header, rows).markdown())


def braindecode_score(model: str, store: str, steps: int) -> float:
    """Cross-validates braindecode's `EEGClassifier`, and returns its mean balanced accuracy."""
    import torch
    from sklearn.metrics import balanced_accuracy_score
    from skorch.callbacks import LRScheduler

    from benchmarks.braindecode_twins import braindecode, twin

    config = eegjax.load_config(f"baseline:{model}", _keys(store, steps))
    warnings.filterwarnings("ignore", ".*`folds` gives the raw windows", eegjax.DataWarning)
    scores = []
    torch.set_flush_denormal(True)
    for fold in eegjax.folds(config):
        x = fold.train.x
        y = fold.train.y
        mean = x[::16].mean(axis=(0, 1))
        sd = x[::16].std(axis=(0, 1))
        windows = torch.from_numpy(x).sub_(torch.tensor(mean)).div_(torch.tensor(sd)).transpose(1, 2)
        drawn = torch.utils.data.WeightedRandomSampler((1 / np.bincount(y))[y], steps * config.train.batch_size)
        classifier = braindecode().EEGClassifier(
            twin(config.model.module.rpartition(".")[2], x.shape[1], x.shape[2], classes=2),
            criterion=torch.nn.CrossEntropyLoss,
            optimizer=torch.optim.AdamW,
            optimizer__weight_decay=config.train.weight_decay,
            lr=config.train.learning_rate,
            batch_size=config.train.batch_size,
            max_epochs=1,
            train_split=None,
            classes=[0, 1],
            iterator_train__sampler=drawn,
            iterator_train__shuffle=False,
            callbacks=[LRScheduler("CosineAnnealingLR", step_every="batch", T_max=steps)],
            verbose=0,
        )
        classifier.fit(windows.numpy(), y)
        x_test = (fold.test.x - mean) / sd
        scores.append(balanced_accuracy_score(fold.test.y, classifier.predict(x_test.swapaxes(1, 2))))
    return 100 * float(np.mean(scores))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--theirs"]:
        Path(sys.argv[5]).write_text(json.dumps(braindecode_score(sys.argv[2], sys.argv[3], int(sys.argv[4]))))
    else:
        main()
