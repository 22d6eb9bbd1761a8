"""Validation, early stopping, the log and fine-tuning."""

import csv
import dataclasses

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import log_loss

import eegjax
from eegjax import DataWarning, UserError

STOPPING = {"split.validation_share": 0.34, "train.patience": 2, "train.validate_every": 15, "train.steps": 900}
STOPPING.update({"train.learning_rate": 0.02, "train.balance": False, "split.scheme": "holdout"})


def log_of(folder):
    with (folder / "logs/fold-000.csv").open() as file:
        return list(csv.DictReader(file))


def variables(folder):
    return eegjax.load_detector(folder).variables


@pytest.fixture(scope="module")
def faint(recording_of):
    """So faint that a model overfits."""
    return [recording_of(f"r{i}", amplitude=5) for i in range(6)]


@pytest.fixture(scope="module")
def stopped(tiny, faint, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    return folder, eegjax.run(tiny({**STOPPING, "train.tensorboard": True}, faint), folder)


def test_patience_ends_training_and_the_best_step_is_kept(stopped, tiny, faint):
    (folder, metrics), (fold,) = stopped, eegjax.folds(tiny(STOPPING, faint))
    losses = {int(row["step"]): float(row["validation_loss"]) for row in log_of(folder)}
    best = min(losses, key=losses.get)
    assert metrics["training"]["fold-000"] == {"steps": best + 30, "kept_step": best, "stopped_by": "patience"}
    kept = log_loss(fold.validation.y, eegjax.load_detector(folder).predict(fold.validation.x))
    assert kept == pytest.approx(losses[best], rel=1e-4)
    assert (folder / "figures/validation.png").exists()
    assert "ended training early" in (folder / "report.html").read_text()


def test_tensorboard_gets_the_logs_values(stopped):
    from tensorboardX.proto.event_pb2 import Event

    data, found = next((stopped[0] / "tensorboard/fold-000").iterdir()).read_bytes(), []
    while data:
        length = int.from_bytes(data[:8], "little")
        event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
        found += [(event.step, each.simple_value) for each in event.summary.value if each.tag == "validation/loss"]
    assert_allclose(found, [(int(row["step"]), float(row["validation_loss"])) for row in log_of(stopped[0])], 1e-5)


def test_stopping_resumes_and_depends_neither_on_calls_nor_on_test_data(stopped, tiny, faint, tmp_path, no_report):
    (fold,) = eegjax.folds(tiny(STOPPING, faint))
    changed = [dataclasses.replace(r, signal=r.signal**2) if r.name in fold.test.records else r for r in faint]
    config, last = tiny({**STOPPING, "train.steps_per_call": 4}, changed), int(log_of(stopped[0])[-1]["step"])

    def interrupt(entry):
        if entry["step"] == last - 11:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        eegjax.run(config, tmp_path, callback=interrupt)
    entries = []
    assert eegjax.run(config, tmp_path, callback=entries.append)["training"] == stopped[1]["training"]
    assert [entry["step"] for entry in entries] == [last - 7, last - 3, last]
    chex.assert_trees_all_close(variables(tmp_path), variables(stopped[0]), atol=1e-6)
    steps = [int(row["step"]) for row in log_of(tmp_path)]
    assert steps == sorted(set(steps))
    assert steps[0] == 4


def test_validation_alone_changes_no_weight_and_a_callback_can_stop(tiny, tmp_path, no_report):
    keys = {"split.validation_share": 0.34, "split.scheme": "holdout"}
    eegjax.run(tiny({**keys, "train.validate_every": 20, "train.steps": 20}), tmp_path / "a")
    config = tiny({**keys, "train.validate_every": 5})
    metrics = eegjax.run(config, tmp_path / "b", callback=lambda entry: "stop" if entry["step"] == 20 else True)
    assert metrics["training"]["fold-000"] == {"steps": 20, "kept_step": 20, "stopped_by": "callback"}
    chex.assert_trees_all_close(variables(tmp_path / "a"), variables(tmp_path / "b"), atol=1e-6)


@pytest.fixture(scope="module")
def first(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    eegjax.run(tiny({"train.final": True, "split.max_folds": None, "train.steps": 100}), folder)
    return folder


def tuned(tiny, recordings, folder, first, **keys):
    return eegjax.run(tiny({"train.init_from": first, "train.weight_decay": 0.1, **keys}, recordings), folder)


@pytest.mark.slow
def test_fine_tuning_keeps_frozen_layers_and_the_scaling(first, tiny, recording_of, tmp_path, no_report):
    others = [recording_of(f"new{i}", subject="d") for i in range(4)]
    metrics = tuned(tiny, others, tmp_path, first, **{"train.freeze": "Dense_0,*/bias", "train.steps": 2})
    before, after = variables(first)["params"], variables(tmp_path)["params"]
    chex.assert_trees_all_equal(
        (before["Dense_0"], before["Dense_2"]["bias"]), (after["Dense_0"], after["Dense_2"]["bias"])
    )
    assert 0 < np.abs(before["Dense_2"]["kernel"] - after["Dense_2"]["kernel"]).max() < 0.01
    assert metrics["headline"]["mean"] > 95
    assert "LEAK" not in str(metrics["notes"])
    inputs = [
        eegjax.load_detector(each).activations(others[0].signal[None, :128])["input"] for each in (first, tmp_path)
    ]
    assert_allclose(*inputs)


@pytest.mark.slow
def test_other_classes_get_a_new_head(first, tiny, recording_of, tmp_path, no_report):
    labelled = [recording_of(f"new{i}", 8, (), label="xyz"[i % 3]) for i in range(6)]
    metrics = tuned(tiny, labelled, tmp_path, first, **{"train.freeze": "Dense_[01]"})
    after = variables(tmp_path)["params"]
    assert after["Dense_2"]["bias"].shape == (3,)
    assert "params/Dense_2/kernel" in str(metrics["notes"])
    chex.assert_trees_all_equal(variables(first)["params"]["Dense_1"], after["Dense_1"])
    for keys, message in (({"train.freeze": "Dense_2"}, "must be trained"), ({"model.width": 8}, r"\(64,\) there")):
        with pytest.raises(UserError, match=message):
            tuned(tiny, labelled, tmp_path / "no", first, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("known", ["samples", "subject"])
def test_test_data_that_the_first_model_saw_is_flagged(first, tiny, recording_of, tmp_path, known):
    if known == "samples":
        recordings = [dataclasses.replace(recording_of(f"{s}0"), name=f"renamed {s}") for s in "abc"]
    else:
        recordings = [recording_of(f"later{i}", subject="a") for i in range(3)]
    with pytest.warns(DataWarning, match="LEAK"):
        tuned(tiny, recordings, tmp_path, first / "models/final.npz")
    page = (tmp_path / "report.html").read_text()
    assert ("test records" in page, "test subjects a," in page) == (known == "samples", known == "subject")


def test_on_the_same_folds_each_starts_from_the_model_that_did_not_see_its_test(
    first, tiny, tmp_path, no_report, quiet
):
    notes = tuned(tiny, None, tmp_path, first, **{"split.max_folds": None})["notes"]
    assert not [note for note in notes if "test records" in note]
