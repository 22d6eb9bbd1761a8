"""Scores the recommended model, the papers' models and the baselines on the same folds, for docs/results.md.

python -m benchmarks.results runs/results [--train] [--chbmit=FOLDER_OR_STORE] [--only=best,baseline]

Without --train it only reads run folders. Several copies may train in one folder at once.
"""

import argparse
import csv
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import eegjax
from eegjax.errors import FolderTakenError
from eegjax.evaluation.metrics import BASELINES
from eegjax.launch.devices import set_up_jax
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.table import MISSING, Table

SEEDS = (1, 2, 3)  # Seed 0 is left out, because `best` was designed on it.
_BONN = {"split.folds": 10, "eval.level": "record", "eval.robustness": False}
_CHBMIT = {
    "data.background_hours": 2,
    "data.montage": "bipolar18",
    "window.length": 2,
    "split.folds": 5,
    "split.per_subject": False,
    "eval.metric": "balanced_accuracy",
}
TASKS: dict[str, dict[str, Any]] = {
    "three-record": {**_BONN, "data.classes": "AB-CD-E"},
    "three-twin": {**_BONN, "data.classes": "AB-CD-E", "split.group": "twin"},
    "three-halves": {**_BONN, "data.classes": "AB-CD-E", "split.folds": 2},
    "five-record": {**_BONN, "data.classes": "A-B-C-D-E", "eval.robustness": True},
    "five-twin": {**_BONN, "data.classes": "A-B-C-D-E", "split.group": "twin"},
    "chbmit-record": _CHBMIT,
    "chbmit-subject": {**_CHBMIT, "split.group": "subject"},
}
_TEN_FOLDS = ("three-record", "three-twin", "five-record", "five-twin")
_MULTICHANNEL = ("chbmit-record", "chbmit-subject")
_BASELINES = ("eegnet", "shallow", "deep4", "conformer")


class Entry(NamedTuple):
    config: str
    tasks: Sequence[str]
    seeds: Sequence[int]
    overrides: dict[str, Any]


# The slow models get the first seed alone, or only their own two folds.
ENTRIES = (
    Entry("best", (*_TEN_FOLDS, "three-halves"), SEEDS, {"eval.baselines": "svm_spectrum"}),
    Entry("best", _MULTICHANNEL, SEEDS, {"eval.baselines": "svm_spectrum,trees_bands"}),
    Entry("ullah_p1dcnn", _TEN_FOLDS, SEEDS[:1], {}),
    Entry("hussein_lstm", ("three-record", "five-record"), SEEDS[:1], {}),
    Entry("talathi_gru", ("three-halves",), SEEDS, {}),
    Entry("birjandtalab_mlp", _MULTICHANNEL, SEEDS, {"eval.baselines": None}),
    *(Entry(f"baseline:{model}", ("chbmit-subject",), SEEDS[:1], {"eval.events": False}) for model in _BASELINES),
    Entry("abdelhameed_sdcae", _MULTICHANNEL, SEEDS[:1], {"eval.events": False}),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--train", action="store_true")
    parser.add_argument("--chbmit")
    parser.add_argument("--only", default="", help="train only the runs whose folders' names begin with one of these")
    arguments = parser.parse_args()
    if arguments.train:
        _train(arguments.folder, arguments.chbmit, tuple(arguments.only.split(",")))
    for table in tables(arguments.folder):
        print(table.markdown())


def tables(folder: Path) -> list[Table]:
    """Returns a table for each data set. A cell has the mean over seeds, and then each seed's score."""
    scores: dict[str, dict[str, dict[str, list[float]]]] = {}
    folds: dict[tuple[str, int], set[tuple[str, str]]] = {}
    for entry, task, seed, path in _runs(folder):
        if not (path / "metrics.json").exists():
            continue
        run = RunReport.load(path)
        with (path / "predictions.csv").open(encoding="utf-8") as file:
            tested = {(row["record"], row["fold"]) for row in csv.DictReader(file)}
        if run.metrics["failed"] or folds.setdefault((task, seed), tested) != tested:
            raise SystemExit(f"{path} was not scored on the same folds as the other runs of {task}.")
        for model, condition, score in _scores(entry.config, run):
            classes = "" if task in _MULTICHANNEL else f"{run.config['data']['classes']}, "
            row = classes + run.protocol + condition
            title = f"{run.metrics['data']}: {run.metric_name} by {run.metrics['headline']['level']}, in percent"
            scores.setdefault(title, {}).setdefault(row, {}).setdefault(model, []).append(score)
    return [_table(title, rows) for title, rows in scores.items()]


def _runs(folder: Path) -> Iterator[tuple[Entry, str, int, Path]]:
    for entry in ENTRIES:
        for task in entry.tasks:
            for seed in entry.seeds:
                yield entry, task, seed, folder / f"{entry.config.replace(':', '-')}-{task}-{seed}"


def _train(folder: Path, chbmit: str | None, only: tuple[str, ...]) -> None:
    set_up_jax()
    for entry, task, seed, path in _runs(folder):
        if (path / "metrics.json").exists() or (task in _MULTICHANNEL and not chbmit) or not path.name.startswith(only):
            continue
        data = {"data.path": chbmit} if task in _MULTICHANNEL else {}
        try:
            eegjax.run(eegjax.load_config(entry.config, {**TASKS[task], **entry.overrides, **data, "seed": seed}), path)
        except FolderTakenError as error:
            print(error)


def _scores(model: str, run: RunReport) -> Iterator[tuple[str, str, float]]:
    yield model, "", run.metrics["headline"]["mean"]
    for name, baseline in run.metrics["baselines"].items():
        yield BASELINES[name], "", baseline["mean"][run.config["eval"]["metric"]]
    if curves := run.metrics.get("robustness"):
        yield model, ", white noise at 0 dB", curves["scores"]["white"][curves["snr_db"].index(0)]


def _table(title: str, rows: dict[str, dict[str, list[float]]]) -> Table:
    def cell(values: Sequence[float]) -> str:
        if not values:
            return MISSING
        mean = f"{statistics.mean(values):.1f}"
        each = ", ".join(f"{value:.1f}" for value in values)
        return f"{mean} ({each})" if len(values) > 1 else mean

    models = list(dict.fromkeys(model for row in rows.values() for model in row))
    return Table(
        title, ["task", *models], [[name, *(cell(row.get(m, [])) for m in models)] for name, row in rows.items()]
    )


if __name__ == "__main__":
    main()
