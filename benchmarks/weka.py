"""Scores Weka's own perceptron on the features and folds of `birjandtalab_mlp:author`.

python -m benchmarks.weka CHBMIT_FOLDER_OR_STORE [--jar=/usr/share/java/weka.jar]

It needs Java and Weka, such as Debian's `weka` package.
"""

import argparse
import collections
import csv
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict
from sklearn.metrics import f1_score

import eegjax
from eegjax.launch.devices import set_up_jax
from eegjax.preprocessing import band_power
from eegjax.reporting.table import Table, mean_sd
from eegjax.tasks.folds import Windows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--jar", default="/usr/share/java/weka.jar")
    arguments = parser.parse_args()
    set_up_jax()
    config = eegjax.load_config("birjandtalab_mlp:author", {"data.path": arguments.data, "eval.baselines": None})

    with tempfile.TemporaryDirectory() as folder:
        eegjax.run(config, Path(folder, "run"))
        (result,) = eegjax.results(Path(folder, "run"))
        ours = _run_decisions(Path(folder, "run"))
        theirs, labels = _weka_decisions(config, arguments.jar, Path(folder))
    if ours.keys() != theirs.keys():
        raise SystemExit("The two were not tested on the same windows.")

    rows = [["eegjax", _f_measure(labels, ours)], ["Weka", _f_measure(labels, theirs)]]
    same = sum(ours[window] == theirs[window] for window in ours)
    note = f"They make the same decision on {same:,} of {len(ours):,} windows."
    print(Table(result["data"], ["perceptron", "F-measure over patients"], rows, note).markdown())


class Window(NamedTuple):
    subject: str
    record: str
    start: float


# For each test window: whether it is, or is taken for, a seizure.
Decisions = dict[Window, bool]


def _run_decisions(workdir: Path) -> Decisions:
    with (workdir / "predictions.csv").open(encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    return {
        Window(subject, record, float(start)): predicted == "seizure"
        for _, subject, record, start, _, predicted, *_ in rows
    }


def _weka_decisions(config: ConfigDict, jar: str, folder: Path) -> tuple[Decisions, Decisions]:
    """Trains Weka's perceptron on each fold, and returns its decisions and the true labels."""
    # Only the depth differs from Weka's defaults. "a" stands for a layer of its default width.
    layers = ",".join(["a"] * config.model.depth)
    decisions, labels = {}, {}
    for fold in eegjax.folds(config):
        _write_arff(folder / "train.arff", fold.train, fold.fs)
        _write_arff(folder / "test.arff", fold.test, fold.fs)
        command = ["java", "-cp", jar, "weka.classifiers.functions.MultilayerPerceptron"]
        options = ["-H", layers, "-t", "train.arff", "-T", "test.arff", "-p", "0"]
        output = subprocess.run([*command, *options], cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
        # A line of the output is "number actual predicted", and a class is printed as "2:seizure".
        lines = [line.split() for line in output.splitlines() if ":" in line]
        windows = map(Window, fold.test.subjects, fold.test.records, fold.test.starts)
        for window, label, (_, _, predicted, *_) in zip(windows, fold.test.y, lines, strict=True):
            decisions[window] = predicted == "2:seizure"
            labels[window] = fold.classes[label] == "seizure"
    return decisions, labels


def _write_arff(path: Path, windows: Windows, fs: float) -> None:
    features = np.asarray(band_power(windows.x, fs, segment_seconds=None, window="boxcar")).reshape(len(windows), -1)
    lines = ["@relation band_power"]
    lines += [f"@attribute feature{index} numeric" for index in range(features.shape[1])]
    lines += ["@attribute class {other,seizure}", "@data"]
    for row, label in zip(features, windows.y):
        lines.append(",".join([*map(str, row), "seizure" if label else "other"]))
    path.write_text("\n".join(lines) + "\n")


def _f_measure(labels: Decisions, decisions: Decisions) -> str:
    """Formats the mean and standard deviation over patients."""
    by_subject = collections.defaultdict(list)
    for window in labels:
        by_subject[window.subject].append((labels[window], decisions[window]))
    scores = [100 * f1_score(*zip(*pairs)) for pairs in by_subject.values()]
    return mean_sd(float(np.mean(scores)), float(np.std(scores, ddof=1)))


if __name__ == "__main__":
    main()
