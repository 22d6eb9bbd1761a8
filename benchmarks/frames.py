"""Scores `unet`, `best` and a control on the same seconds and folds, with the error of their onsets.

python -m benchmarks.frames DATA WORKDIR [--seeds=0,1,2]

The control knows only the time since a recording began. DATA is a store or a folder with continuous recordings.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import eegjax
from eegjax.cli.console import show
from eegjax.data.recording import Source
from eegjax.evaluation.baselines import fit_baseline
from eegjax.evaluation.events import count_events, pooled_scores
from eegjax.launch.devices import set_up_jax
from eegjax.reporting.table import Table, number
from eegjax.tasks.labeling import label_seizures

_LEAST_BACKGROUND_SECONDS = 30  # Only an onset after this much background is timed.


class Seconds(NamedTuple):
    """What one model says about one test recording."""

    record: Source
    probabilities: np.ndarray  # one for each second
    events: Sequence[eegjax.Event]
    onsets: Sequence[float]  # the estimated onset of each event


def labels_of(record: Source) -> np.ndarray:
    starts = record.sample_at(np.arange(int(record.duration)))
    return label_seizures(record, starts, round(record.fs), ictal_share=1, margin=0)


def of_model(path: Path, records: Sequence[Source]) -> Iterator[Seconds]:
    detector = eegjax.load_detector(path)
    for record in records:
        found = detector.detect(record.load())
        # A window's probability is set at its middle, as a frame's is.
        middles = found.times + (0.5 if detector.frames else -detector.window / detector.fs / 2)
        probabilities = np.interp(np.arange(int(record.duration)) + 0.5, middles, found.probabilities)
        yield Seconds(record, probabilities, found.events, found.estimated_onsets)


def of_time_alone(train: Sequence[Source], test: Sequence[Source]) -> Iterator[Seconds]:
    labels = np.concatenate([labels_of(record) for record in train])
    times = np.concatenate([np.arange(int(record.duration)) for record in train])
    predict = fit_baseline("time", times[labels >= 0], labels[labels >= 0], seed=0)
    for record in test:
        probabilities = predict(np.arange(int(record.duration)))[1][:, 1]
        edges = np.flatnonzero(np.diff(np.r_[0, probabilities > 0.5, 0])).reshape(-1, 2).tolist()
        events = [eegjax.Event(start, stop - start) for start, stop in edges]
        yield Seconds(record, probabilities, events, [event.onset for event in events])


def scores_of(tested: Sequence[Seconds]) -> dict[str, Any]:
    labels = np.concatenate([labels_of(each.record) for each in tested])
    probabilities = np.concatenate([each.probabilities for each in tested])[labels >= 0]
    labels = labels[labels >= 0]
    events = pooled_scores(
        [count_events("all", each.record.events, each.events, each.record.duration) for each in tested]
    )
    errors = [abs(error) for each in tested for error in onset_errors(each)]
    return {
        "balanced accuracy": 100 * balanced_accuracy_score(labels, probabilities > 0.5),
        "AUC": 100 * roc_auc_score(labels, probabilities),
        f"seizures found, of {events['seizures']}": events["detected"],
        "false alarms": events["false_alarms"],
        "onsets timed": len(errors),
        "median error of the onset, s": np.median(errors) if errors else None,
    }


def onset_errors(tested: Seconds) -> Iterator[float]:
    """Yields how late the estimated onset is, for each seizure that follows background and is found."""
    previous_offset = 0.0
    for seizure in tested.record.events:
        onsets = [
            onset
            for event, onset in zip(tested.events, tested.onsets)
            if event.offset > seizure.onset and event.onset < seizure.offset
        ]
        if onsets and seizure.onset - previous_offset >= _LEAST_BACKGROUND_SECONDS:
            yield onsets[0] - seizure.onset
        previous_offset = seizure.offset


def measure(data: Path, workdir: Path, seed: int) -> dict[str, dict[str, Any]]:
    keys = {"data.path": data, "split.group": "subject", "seed": seed}
    configs = {name: eegjax.load_config(name, keys) for name in ("unet", "best")}
    folds, others = (list(eegjax.folds(eegjax.load_config(name, keys))) for name in configs)
    if [set(fold.test.subjects) for fold in folds] != [set(fold.test.subjects) for fold in others]:
        raise SystemExit("The two configs deal the subjects into different folds.")
    records = others[0].train.task.dataset.records
    tested: dict[str, list[Seconds]] = {"unet": [], "best": [], "time alone": []}
    for name, config in configs.items():
        eegjax.run(config, workdir / f"{name}-{seed}")
    for fold in folds:
        test = [record for record in records if record.subject in fold.test.subjects]
        for name in configs:
            tested[name] += of_model(workdir / f"{name}-{seed}/models/{fold.name}.npz", test)
        tested["time alone"] += of_time_alone([record for record in records if record not in test], test)
    return {name: scores_of(own) for name, own in tested.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--seeds", default="0")
    arguments = parser.parse_args()
    set_up_jax()
    rows = []
    for seed in arguments.seeds.split(","):
        results = measure(arguments.data, arguments.workdir, int(seed))
        for name, scores in results.items():
            cells = [str(value) if isinstance(value, int) else number(value) for value in scores.values()]
            rows.append([f"{name}, seed {seed}", *cells])
    show(Table(f"By second, five folds by subject, pooled ({arguments.data.name})", ["model", *scores], rows))


if __name__ == "__main__":
    main()
