"""Every config key takes effect, or is refused or reported by name, whichever way it comes in."""

import json
import re
import warnings

import numpy as np
import pytest

import eegjax
from eegjax.config.keys import KEYS
from eegjax.config.overrides import apply_overrides
from eegjax.config.unused_keys import remember_as_defaults
from eegjax.files import read_arrays

# A value for each key that differs from the one in the config under test.
VALUES = {
    "seed": 1,
    "data.dataset": "bonn",
    "data.path": "nowhere.h5",
    "data.manifest": "nowhere",
    "data.sources": "a.h5,b.h5",
    "data.source_weights": "1,2",
    "data.distinct_subjects": True,
    "data.fs": 96,
    "data.missing_channels": "flat",
    "data.all_electrodes": True,
    "data.simulated": True,
    "data.classes": "A-E",
    "data.montage": "chbmit21",
    "data.channels": "C3",
    "data.subjects": "a,b",
    "data.cases": "chb01",
    "data.seizure_labels": "Anfall",
    "data.ictal_share": 0.3,
    "data.margin": 4,
    "data.background_hours": 0.005,
    "data.balance": True,
    "data.repeats": 2,
    "data.shuffle_labels": True,
    "labels.function": "event_types",
    "window.unit": "samples",
    "window.length": 1,
    "window.train_stride": 1,
    "window.piece": 4,
    "window.test_stride": 1,
    "filter.low": 2,
    "filter.high": 20,
    "filter.notch": 20,
    "features.function": "eegjax.preprocessing.zscore",
    "scaling.method": "rms",
    "scaling.gain": 2,
    "scaling.fit_on": "all",
    "augment.noise": "white",
    "augment.min_snr_db": 0,
    "augment.max_snr_db": 0,
    "augment.noise_share": 0,
    "augment.gain_db": 3,
    "augment.flip": True,
    "augment.channel_drop": 0.5,
    "augment.function": "mixup",
    "learner.function": lambda: eegjax.Learner(lambda key, batch: 0, lambda state, batch, key: (state, {})),
    "model.module": "eegjax.models.GRUClassifier",
    "loss.function": "focal",
    "loss.classification": 0,
    "loss.reconstruction": 0,
    "loss.l2": 0.1,
    "split.scheme": "leave_one_out",
    "split.group": "subject",
    "split.folds": 3,
    "split.test_share": 0.5,
    "split.per_subject": True,
    "split.first_hours": 0,
    "split.step_hours": 0,
    "split.validation_share": 0.4,
    "split.train_share": 0.3,
    "split.score_on": "validation",
    "split.max_folds": 2,
    "split.table": "nowhere.csv",
    "train.steps": 20,
    "train.epochs": 1,
    "train.batch_size": 8,
    "train.optimizer": "sgd",
    "train.learning_rate": 0.01,
    "train.schedule": "cosine",
    "train.warmup_share": 0.5,
    "train.weight_decay": 0.5,
    "train.clip_norm": 0.01,
    "train.batch_stats_steps": 3,
    "train.carry": 2,
    "train.carry_reset": 0.5,
    "train.balance": False,
    "train.balance_subjects": True,
    "train.final": True,
    "train.validate_every": 5,
    "train.monitor": "accuracy",
    "train.patience": 1,
    "train.keep_best": True,
    "train.init_from": "pretrained",
    "train.init_only": "Dense_0",
    "train.freeze": "Dense_0",
    "train.tensorboard": True,
    "train.precision": "bfloat16",
    "eval.level": "record",
    "eval.metric": "kappa",
    "eval.extra_metrics": lambda labels, probabilities: 50.0,
    "eval.evaluators": lambda predictions: [eegjax.Score("mine", 50.0)],
    "eval.noise": "white",
    "eval.snr_db": 5,
    "eval.robustness": True,
    "eval.baselines": "knn",
    "eval.events": False,
    "detection.hop": 0.5,
    "detection.smoothing": 1,
    "detection.threshold": 0,
    "detection.false_alarms_per_day": 5,
    "detection.alarm_share": 0,
    "detection.hysteresis": 0.5,
    "detection.least_duration": 3,
    "detection.merge": 5,
    "detection.stuck_share": 0,
}
# These name the run, or change only its speed and memory. tests/training/test_fit.py covers the latter.
CHANGE_NO_RESULT = {
    *("name", "recipe"),
    *(
        "train.devices_per_fold",
        "train.folds_per_device",
        "train.memory_gb",
        "train.steps_per_call",
        "train.checkpoint_seconds",
    ),
}
# An error shows that a key was read only if it names the key, or else the fault that its value has here.
REFUSED_FOR = {
    "data.path": "no store .*nowhere.h5",
    "split.table": "nowhere.csv",
}
SECTIONS = sorted({key.partition(".")[0] for key in VALUES})
BASE = {"eval.events": True}


def keys_of(section):
    return {key: value for key, value in VALUES.items() if key.partition(".")[0] == section}


def ignored_keys(way_in, keys):
    """Returns the keys that change nothing in what `way_in` returns, and that no error or warning names."""
    with warnings.catch_warnings(action="ignore"):
        unchanged = way_in({})
    ignored = []
    for key, value in keys.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = way_in({key: value})
            except eegjax.UserError as error:
                if key not in str(error) and not re.search(REFUSED_FOR.get(key, "(?!)"), str(error)):
                    ignored.append(f"{key}: {error}")
                continue
        is_named = any(key in str(warning.message) for warning in caught)
        if result == unchanged and not is_named:
            ignored.append(key)
    return ignored


def contents(folder):
    """Returns all that a run has found out, without its copy of the config."""
    metrics = json.loads((folder / "metrics.json").read_text())
    models = [read_arrays(path) for path in sorted(folder.glob("models/*"))]
    return (
        sorted(path.name for path in folder.iterdir()),
        [path.read_text() for path in folder.glob("predictions.csv")],
        {name: value for name, value in metrics.items() if name != "notes"},
        [note for note in metrics["notes"] if any(key in note for key in VALUES)],
        [(metadata, [array.tobytes() for array in arrays.values()]) for metadata, arrays in models],
    )


@pytest.fixture(scope="module")
def config_with(tiny, recording_of):
    """Makes configs on data in which seizures have types, lie off the window grid, and differ between subjects."""
    recordings = [
        recording_of(f"{subject}{night}", events=[eegjax.Event(21, 10 + 5 * number, "focal")], subject=subject)
        for number, subject in enumerate("abc")
        for night in range(2)
    ]
    path = tiny(recordings=recordings).data.path

    def config(keys):
        made = tiny({"data.path": path, **BASE})
        remember_as_defaults(made)
        apply_overrides(made, keys)
        return made

    return config


def test_no_key_is_forgotten_here():
    assert set(VALUES) | CHANGE_NO_RESULT == set(KEYS)


def test_folds(config_with):
    def windows(keys):
        return [
            (fold.classes, side.x.tobytes(), side.y.tolist())
            for fold in eegjax.folds(config_with(keys))
            for side in (fold.train, fold.validation, fold.test)
        ]

    # No channel is missing here. tests/runs/test_sources.py has data in which one is.
    assert ignored_keys(windows, VALUES) == ["data.missing_channels"]


@pytest.mark.slow
@pytest.mark.parametrize("section", SECTIONS)
def test_run_and_sweep(section, config_with, tmp_path_factory, no_report):
    # Scoring events takes most of a run's time, and only these sections need it to show an effect.
    base = {"eval.events": section in ("eval", "detection")}

    def run(keys):
        folder = tmp_path_factory.mktemp("run")
        eegjax.run(config_with({**base, **keys}), folder, progress=False)
        return contents(folder)

    def sweep(keys):
        folder = tmp_path_factory.mktemp("sweep")
        grid = {key: [value] for key, value in keys.items()} or {"seed": [0]}
        (row,) = eegjax.sweep(config_with(base), grid, folder, progress=False)
        if row["failure"]:
            raise eegjax.UserError(row["failure"])
        (metrics,) = folder.glob("*/metrics.json")
        return contents(metrics.parent)

    assert ignored_keys(run, keys_of(section)) == []
    assert ignored_keys(sweep, keys_of(section)) == []


@pytest.mark.slow
@pytest.mark.parametrize("section", SECTIONS)
def test_classifier(section, config_with):
    (fold,) = eegjax.folds(config_with({}))
    x, y, subjects = fold.train.x, fold.train.y, fold.train.subjects

    def fit(keys):
        classifier = eegjax.Classifier(config_with({}), fs=fold.fs, overrides=keys).fit(x, y, groups=subjects)
        detector = classifier.detector_
        alarm = (detector.hop, detector.smoothing, detector.threshold, detector.hysteresis, detector.merge)
        return classifier.predict_proba(x).tobytes(), alarm, detector.least_duration

    assert ignored_keys(fit, keys_of(section)) == []


def test_detect_refuses_config_keys_by_name(command, tmp_path):
    for key in KEYS:
        code, _, errors = command("detect", "pretrained", "night.edf", f"--out={tmp_path}", f"--config.{key}=1")
        assert code == 2
        assert key in errors


@pytest.mark.slow
@pytest.mark.parametrize(
    "flag",
    ["--threshold=0", "--false_alarms_per_day=1", "--hop=2", "--smoothing=4", "--least_duration=0"],
)
def test_detect_obeys_its_flags_and_zero_is_a_value(flag, command, write_edf, tmp_path):
    recording = write_edf(tmp_path / "night.edf", fs=64, seconds=30)

    def outputs(*flags):
        out = tmp_path / str(len(flags))
        assert command("detect", "pretrained", recording, f"--out={out}", *flags)[0] == 0
        return [(out / f"night_{name}").read_text() for name in ("summary.json", "probabilities.csv")]

    # With a threshold of 0 the alarm is always on, so its timing shows in the event.
    base = () if "threshold" in flag or "false_alarms" in flag else ("--threshold=0",)
    assert outputs(*base, flag) != outputs(*base)


@pytest.mark.slow
def test_a_weight_decay_of_zero_replaces_the_optimisers_own(tiny, tmp_path, no_report):
    def probabilities(name, keys):
        eegjax.run(tiny({**keys, "train.learning_rate": 0.1}), tmp_path / name, progress=False)
        return np.loadtxt(tmp_path / name / "predictions.csv", delimiter=",", skiprows=1, usecols=7).tolist()

    without_decay = probabilities("adam", {"train.optimizer": "optax.adam"})
    assert probabilities("zero", {"train.optimizer": "optax.adamw", "train.weight_decay": 0}) == without_decay
    assert probabilities("unset", {"train.optimizer": "optax.adamw"}) != without_decay
