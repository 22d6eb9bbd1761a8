"""Starting from a part of a model, from the states of a fit, and from plain files."""

import dataclasses
from typing import ClassVar

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.flax
from flax import traverse_util

import eegjax
from eegjax import DataWarning, UserError
from eegjax.runs.plan import make_plan


class Encoder(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(3)(x.std(axis=1)[..., None]).mean(axis=1)


class Net(nn.Module):
    num_classes: int
    hidden: int = 4
    decoder: bool = False
    any_channels: ClassVar[bool] = True

    @nn.compact
    def __call__(self, x):
        z = Encoder(name="encoder")(x)
        if self.decoder:
            nn.Dense(5, name="decoder")(z)
        return nn.Dense(self.num_classes, name="head")(nn.Dense(self.hidden, name="middle")(z))


KEYS = {"model.module": Net, "features.function": None, "scaling.method": "channel", "split.group": "subject"}
KEYS |= {"split.folds": 3, "split.max_folds": None, "train.steps": 2}
ENCODER = {"Dense_0": {"kernel": np.array([[1, 2, 3]], "f"), "bias": np.array([4, 5, 6], "f")}}


@pytest.fixture
def start(tiny):
    """Returns the weights that each fold of a run would load, and the run's notes."""

    def plan(init_from, recordings=None, **keys):
        keys = {key.replace("__", "."): value for key, value in keys.items()}
        made = make_plan(tiny({**KEYS, "train.init_from": str(init_from), **keys}, recordings))
        return [made.fine_tuning.weights(fold) for fold in made.folds], " ".join(made.notes)

    return plan


@pytest.fixture(scope="module")
def first(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    eegjax.run(tiny({**KEYS, "model.decoder": True}), folder, progress=False)
    return folder


@pytest.mark.slow
def test_a_model_may_lose_its_decoder_or_take_only_some_layers(first, start):
    weights, notes = start(first)
    assert set(weights[0]["variables"]["params"]) == {"encoder", "middle", "head"}
    assert "Loaded: encoder, head, middle (32 values). Left at random: nothing. Not used: decoder (20 values)." in notes
    with pytest.raises(UserError, match=r"\(4,\) there and \(8,\) here.*train.init_only"):
        start(first, model__hidden=8)
    weights, notes = start(first, model__hidden=8, train__init_only="encoder")
    trained = eegjax.load_detector(first / "models/fold-001.npz").variables["params"]
    chex.assert_trees_all_equal(weights[1]["variables"], {"params": {"encoder": trained["encoder"]}})
    assert "Left at random: head, middle (50 values). Not used: decoder, head, middle" in notes
    assert not (first / "states").exists()


@pytest.mark.slow
def test_a_model_of_any_channels_starts_from_other_channels(first, start, recording_of):
    recordings = [recording_of(subject, subject=subject) for subject in "xyz"]
    wider = [
        dataclasses.replace(r, signal=np.tile(r.signal, 2)[:, :3], channels=["F3", "F4", "Cz"]) for r in recordings
    ]
    weights, notes = start(first, wider)
    assert "scale" not in weights[0]
    assert "scaling is fitted anew" in notes
    assert "scale" in start(first, recordings)[0][0]


@pytest.mark.parametrize("part", ["", "::params/encoder", "::weights/variables/params/encoder"])
def test_a_part_of_a_supervised_state_keeps_its_scaling(part, start, tmp_path, quiet):
    state = {
        "weights": {"shift": np.float32(1), "scale": np.float32(68), "variables": {"params": {"encoder": ENCODER}}}
    }
    np.savez(tmp_path / "state.npz", **traverse_util.flatten_dict(state, sep="/"))
    weights, _ = start(f"{tmp_path / 'state.npz'}{part}", train__init_only="encoder")
    chex.assert_trees_all_equal(weights[0], state["weights"])


def pretrain(folds, workdir):
    """Fits a learner whose encoder ends up as the fold's number."""
    learner = eegjax.Learner(
        init=lambda key, batch: {"student": Encoder().init(key, batch["x"]), "count": 0},
        step=lambda state, batch, key: (state, {}),
        finish=lambda fold: {
            **fold.state,
            "student": jax.tree.map(lambda x: 0 * x + fold.number, fold.state["student"]),
        },
    )
    eegjax.fit(learner, folds, 1, workdir=workdir, progress=False)
    return workdir


def test_each_fold_starts_from_the_fitted_state_that_has_not_seen_its_subjects(tiny, start, tmp_path):
    folds = list(eegjax.folds(tiny(KEYS)))
    unlabelled = eegjax.windows(tiny().data.path, length=1, labels=None)
    without_tests = [unlabelled.take(~np.isin(unlabelled.subjects, fold.test.subjects)) for fold in folds[::-1]]
    workdir = pretrain(without_tests, tmp_path / "apart")
    weights, notes = start(f"{workdir}::student", train__init_only="encoder")
    assert [each["variables"]["params"]["encoder"]["Dense_0"]["bias"][0] for each in weights] == [2, 1, 0]
    assert "LEAK" not in notes
    with pytest.warns(DataWarning, match="LEAK.*test subjects a, b, c"):
        start(f"{pretrain([unlabelled], tmp_path / 'all')}::student", train__init_only="encoder")
    arrays = pretrain([{"x": unlabelled.x}], tmp_path / "arrays")
    assert "training data of those weights is unknown" in start(f"{arrays}::student", train__init_only="encoder")[1]
    for path, message in [
        (workdir, "It has count, student/params/Dense_0.*PATH::PART"),
        (f"{workdir}::x", "no arrays"),
    ]:
        with pytest.raises(UserError, match=message):
            start(path)


@pytest.mark.parametrize("name", ["variables.npz", "params.npz", "dots.safetensors"])
def test_a_plain_file_loads_and_its_data_is_unknown(name, start, tmp_path):
    tree = {"encoder": ENCODER, "other": {"kernel": np.ones(7)}}
    if name.endswith(".npz"):
        np.savez(tmp_path / name, **traverse_util.flatten_dict({"params": tree} if "var" in name else tree, sep="/"))
    else:
        arrays = traverse_util.flatten_dict(tree, sep=".")
        safetensors.flax.save_file({key: jnp.asarray(x, jnp.bfloat16) for key, x in arrays.items()}, tmp_path / name)
    weights, notes = start(tmp_path / name)
    chex.assert_trees_all_equal(weights[0], {"variables": {"params": {"encoder": ENCODER}}}, strict=True)
    assert "training data of those weights is unknown" in notes
    assert "Not used: other (7 values)" in notes


def test_weights_that_cannot_be_used_are_refused(start, tmp_path):
    good = traverse_util.flatten_dict({"encoder": ENCODER}, sep="/")
    for arrays, keys, message in [
        ({"other/kernel": np.ones(3)}, {}, "no parameter that can be loaded.*It has other"),
        ({**good, "encoder/Dense_0/bias": np.full(3, np.nan)}, {}, "no finite numbers"),
        ({"params": {"encoder": ENCODER}}, {}, "Pickled objects are not read"),
        (good, {"train__init_only": "encoder,middle"}, "nothing for middle"),
        (good, {"train__init_only": "encodr"}, "names encodr, which is no parameter"),
        (good, {"train__freeze": "head"}, "must be trained"),
    ]:
        np.savez(tmp_path / "weights.npz", **arrays)
        with pytest.raises(UserError, match=message):
            start(tmp_path / "weights.npz", **keys)
    (tmp_path / "cut.safetensors").write_bytes(b"12345")
    with pytest.raises(UserError, match="no safetensors file"):
        start(tmp_path / "cut.safetensors")


@pytest.mark.slow
def test_a_tuned_model_keeps_the_loaded_weights_and_the_doubt_about_their_data(tiny, tmp_path, quiet):
    np.savez(tmp_path / "w.npz", **traverse_util.flatten_dict({"encoder": ENCODER}, sep="/"))
    keys = {**KEYS, "train.init_from": tmp_path / "w.npz", "train.freeze": "encoder", "split.max_folds": 1}
    eegjax.run(tiny(keys), tmp_path / "run", progress=False)
    chex.assert_trees_all_equal(eegjax.load_detector(tmp_path / "run").variables["params"]["encoder"], ENCODER)
    assert "those weights is unknown" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "unknown data" in str(eegjax.evaluate(tmp_path / "run", tiny().data.path, events=False)["notes"])


class LeftSide(nn.Module):
    """Reads only the channel C3, wherever it is."""

    num_classes: int
    channel_names: tuple[str, ...] = ()
    any_channels: ClassVar[bool] = True

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(x[..., self.channel_names.index("C3"), None].std(axis=1) / 30)


@pytest.mark.slow
def test_a_model_is_told_the_names_of_the_channels_that_it_runs_on(tiny, recording_of, tmp_path, no_report, quiet):
    keys = {**KEYS, "model.module": LeftSide, "scaling.method": "none", "split.max_folds": 1}
    eegjax.run(tiny(keys), tmp_path, progress=False)
    detector, night = eegjax.load_detector(tmp_path), recording_of("new")
    assert detector.module.channel_names == ("C3", "C4")
    signal = np.column_stack([np.tile(3 * night.signal[::-1], 2), night.signal[:, 0]])
    for channels in (["F3", "F4", "P3", "P4", "C3"], ["F3", "F4", "P3", "C4", "C3"]):
        found = detector.detect(eegjax.Recording(signal, 64, channels))
        np.testing.assert_allclose(found.probabilities, detector.detect(night).probabilities, atol=1e-5)
    with pytest.raises(UserError, match=r"shape \(n, 128, 2\)"):
        detector.predict(signal[None, :128])
