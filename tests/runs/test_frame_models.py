"""A model that classifies each frame is trained, scored and run as a detector."""

import csv
import dataclasses
import json
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax, softmax

import eegjax
from eegjax import UserError
from eegjax.detection.stream import Stream, Update
from eegjax.detection.windowing import StreamSettings
from eegjax.evaluation.alarms import AlarmRules
from eegjax.preprocessing import mixup, vary_recording_conditions


class Loudness(nn.Module):
    """Classifies each frame by its loudest channel."""

    num_classes: int
    num_frames: int
    any_channels: ClassVar[bool] = True

    @nn.compact
    def __call__(self, x):
        sd = x.reshape(x.shape[0], self.num_frames, -1, x.shape[-1]).std(axis=2).max(axis=-1, keepdims=True)
        return nn.Dense(self.num_classes, kernel_init=nn.initializers.zeros)((sd - 35) / 10)


def joined(updates):
    return Update(*map(np.concatenate, zip(*updates)))


def blended_by_hand(probability, signal, *, frame, frames, step):
    total = len(signal) // frame
    sums, weights = np.zeros((2, total + 2 * frames))
    first = 0
    while first == 0 or first - step + frames < total:
        window = signal[: total * frame][first * frame :][: frames * frame]
        while len(window) < frames * frame:
            window = np.concatenate([window, window[::-1]])
        triangle = np.minimum(np.arange(1, frames + 1), np.arange(frames, 0, -1))
        sums[first : first + frames] += triangle * probability(window[None, : frames * frame])[0, :, 0]
        weights[first : first + frames] += triangle
        first += step
    return sums[:total] / weights[:total]


@pytest.mark.parametrize("seed", range(12))
def test_any_chunking_blends_as_numpy_does_and_keeps_to_its_look_ahead(seed):
    random = np.random.default_rng(seed)
    frames = int(random.integers(1, 9))
    step = int(random.integers(1, frames + 1))
    settings = StreamSettings(10.0, 10 * frames, 10 * step, 1, AlarmRules(0.5), frames=frames, stuck_share=0.5)
    signal = random.normal(size=(random.integers(10, [40, 300][seed % 2]), 1)).astype("f")

    def probability(windows):
        means = windows.reshape(len(windows), frames, 10, 1).mean(axis=2)
        return 0.5 + 0.4 * np.tanh(means + means[:, ::-1] / 2)

    stream = Stream(probability, settings, fs=10.0, available=["a"], wanted=["a"])
    updates, pushed = [], 0
    for chunk in np.split(signal, np.sort(random.integers(0, len(signal), 20))):
        updates.append(stream.push(chunk))
        pushed += len(chunk)
        assert len(joined(updates).times) > pushed / 10 - stream.look_ahead_seconds
    result = joined([*updates, stream.close()])
    assert_allclose(result.times, np.arange(len(signal) // 10))
    assert_allclose(
        result.probabilities, blended_by_hand(probability, signal, frame=10, frames=frames, step=step), 1e-5
    )


def test_an_own_learner_is_scored_on_blended_frames(recording_of):
    recordings = [recording_of(f"r{number}", seconds=[47.5, 5][number == 3], events=[(2, 3)]) for number in range(4)]

    def logits_of(x):
        loudness = x.reshape(len(x), 8, -1).std(axis=-1) / 10
        return jnp.stack([3 + 0 * loudness, loudness + jnp.arange(8) / 20], axis=-1)

    learner = eegjax.Learner(
        lambda key, batch: 0, lambda state, batch, key: (state, {}), lambda _, b: logits_of(b["x"])
    )
    folds = eegjax.split(eegjax.windows(recordings, length=8, labels="frames"), folds=2)
    seen = []
    metrics = eegjax.evaluate(
        eegjax.fit(learner, folds, 1, progress=False),
        baselines=["time", "knn"],
        detection={"smoothing": 1},
        threshold=0.6,
        evaluators=[lambda predictions: seen.append(predictions) or []],
    )
    for recording in recordings:
        expected = blended_by_hand(
            lambda x: softmax(logits_of(x), axis=-1)[..., 1:], recording.signal, frame=64, frames=8, step=4
        )
        own = seen[0].records == recording.name
        assert_allclose(seen[0].probabilities[own, 1], expected, atol=1e-5)
        assert_array_equal(seen[0].starts[own], np.arange(len(expected)))
    assert (metrics["headline"]["level"], metrics["headline"]["mean"]) == ("frame", 100)
    assert metrics["baselines"]["time"]["mean"]["accuracy"] == 100
    assert (metrics["events"]["pooled"]["detected"], metrics["events"]["pooled"]["median_delay"]) == (4, 0)


@pytest.mark.parametrize(
    "loss",
    ["cross_entropy", lambda logits, labels: optax.softmax_cross_entropy_with_integer_labels(logits, labels).sum()],
)
def test_a_frame_without_a_label_has_no_loss(loss):
    random = np.random.default_rng(0)
    data = {"x": random.normal(0, 40, (4, 48, 1)), "y": random.integers(-1, 2, (4, 6))}
    start = {"params": {"Dense_0": {"kernel": np.array([[-1, 2]], "f"), "bias": np.zeros(2, "f")}}}
    other = {**data, "x": np.where(data["y"].repeat(8, axis=1)[..., None] < 0, 5 * data["x"], data["x"])}
    learner = eegjax.supervised(Loudness, "sgd", loss=loss, init_from=start)
    fitted = eegjax.fit(learner, [data, other], 3, 4, progress=False)
    logits = (data["x"].reshape(4, 6, 8).std(axis=-1, keepdims=True) - 35) / 10 * [-1, 2]
    losses = -np.take_along_axis(log_softmax(logits, axis=-1), data["y"][..., None], -1)[data["y"] >= 0]
    assert fitted[0].history["loss"][0] == pytest.approx(losses.sum() if callable(loss) else losses.mean(), rel=1e-4)
    assert_allclose(fitted[0].history["loss"], fitted[1].history["loss"], rtol=1e-5)


def test_mixup_blends_each_frames_label_as_its_signal():
    labels = np.random.default_rng(0).integers(0, 2, (8, 5))
    x, soft = mixup(jax.random.key(0), labels[..., None].astype("f"), labels, num_classes=2, alpha=1)
    assert_allclose(soft[..., 1:], x, atol=1e-6)


@pytest.mark.slow
def test_a_spliced_frame_keeps_the_label_of_its_own_signal():
    labels = (np.arange(32) % 2)[:, None].repeat(16, axis=1)
    tone = np.sin(2 * np.pi * 8 * np.arange(16 * 64) / 64)
    x = (tone * np.where(labels[:, :1], 1000, 1))[..., None]
    keys = {"gain_db": 0, "loud_background_db": 0, "artefact_share": 0, "spliced_share": 0.5, "brief_seizures": 0.5}
    x, new = jax.jit(lambda: vary_recording_conditions(jax.random.key(0), x, labels, 64, **keys))()
    sd = np.reshape(x, (32, 16, 64)).std(axis=-1)
    assert (new != labels).any()
    assert sd[new == 0].max() < sd[new == 1].min()


@pytest.fixture(scope="module")
def nights(recording_of):
    return [recording_of(f"r{n}", seconds=70, events=[(11 + 7 * n, 13)], subject="abc"[n % 3]) for n in range(6)]


@pytest.fixture(scope="module")
def run(nights, tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    eegjax.write_store(folder / "s.h5", nights)
    keys = {"data.path": folder / "s.h5", "model.module": Loudness, "window.length": 16, "train.learning_rate": 0.1}
    keys |= {"split.validation_share": 0.4, "split.folds": 3, "train.keep_best": True, "train.validate_every": 30}
    keys |= {"augment.function": "mixup", "augment.gain_db": 0, "loss.class_weights": "balanced", "eval.noise": None}
    return folder / "run", eegjax.run(eegjax.load_config("unet:smoke", keys), folder / "run", progress=False)


@pytest.mark.slow
def test_a_run_scores_every_second_once_beside_the_time_alone(run, nights):
    folder, metrics = run
    assert np.sum(metrics["levels"]["frame"]["confusion"], axis=1).tolist() == [6 * 57, 6 * 13]
    assert metrics["headline"]["mean"] == 100
    assert metrics["baselines"]["time"]["mean"]["balanced_accuracy"] < 80
    assert metrics["events"]["samples"]["pooled"]["f1"] == 100
    assert "time alone" in (folder / "report.html").read_text(encoding="utf-8")
    with (folder / "predictions.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["record"] == "r0"]
    found = eegjax.load_detector(folder / f"models/fold-00{rows[0]['fold']}.npz").detect(nights[0])
    assert_allclose(found.probabilities, [float(row["p_seizure"]) for row in rows], atol=1e-5)
    for again in (eegjax.evaluate(folder / "predictions.csv"), eegjax.evaluate(folder, nights)):
        assert again["levels"][again["headline"]["level"]]["confusion"] == metrics["levels"]["frame"]["confusion"]


@pytest.mark.slow
def test_events_are_dated_by_their_frames_in_files_and_streams(run, recording_of, quiet):
    detector = eegjax.load_detector(run[0])
    night = recording_of("new", seconds=90.5, events=[(0, 5), (30, 9), (80, 6)])
    night.signal[:, 1] = np.random.default_rng(0).normal(0, 20, len(night.signal))
    night.signal[50 * 64 : 54 * 64] = 900
    found = detector.detect(dataclasses.replace(night, gaps=[(60, 60.25), (70.25, 78)]))
    assert [tuple(event) for event in found.events] == [(0, 5), (30, 9), (80, 6)]
    assert found.estimated_onsets == (0, 30, 80)
    assert set(found.event_channels) == {("C3",)}
    assert found.times[~found.allowed].tolist() == [50, 51, 52, 53]

    night.signal[60 * 64 : 60 * 64 + 16] = night.signal[70 * 64 + 16 : 78 * 64] = np.nan
    stream = detector.stream(64, night.channels)
    streamed = joined([*map(stream.push, np.array_split(night.signal, 37)), stream.close()])
    assert stream.look_ahead_seconds == 16
    assert_allclose(streamed.times, found.times)
    assert_allclose(streamed.smoothed, found.smoothed, atol=1e-5)
    assert streamed.onsets.tolist() == [0, 30, 80]
    detector.hop = 0.4
    with pytest.raises(UserError, match="whole frames"):
        detector.stream()


@pytest.mark.slow
def test_detect_and_export_take_such_a_model(run, nights, command, write_edf, tmp_path):
    assert command("detect", run[0], write_edf(tmp_path / "clip.edf", seconds=10), f"--out={tmp_path / 'out'}")[0] == 0
    assert np.loadtxt(tmp_path / "out/clip_probabilities.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [*range(10)]
    assert command("export", run[0], f"--out={tmp_path / 'model.jax'}")[0] == 0
    detector, x = eegjax.load_detector(run[0]), nights[0].signal[: 2 * 1024].reshape(2, 1024, 2)
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    assert detector.predict(x).shape == (2, json.loads((tmp_path / "model.jax.json").read_text())["frames"], 2)
    assert_allclose(exported.call(x), detector.predict(x), atol=1e-5)
    assert_allclose(softmax(detector.apply(x), axis=-1), detector.predict(x), atol=1e-5)


def test_a_model_and_labels_that_do_not_match_say_how_to_mend_that(nights):
    for labels, module, message in [
        ("seizure", Loudness(num_classes=2, num_frames=4), "labels.function=frames"),
        ("frames", eegjax.models.MLP, r"\(batch, num_frames, num_classes\)"),
    ]:
        with pytest.raises(UserError, match=message):
            eegjax.fit(eegjax.supervised(module), [eegjax.windows(nights, 4, labels=labels)], 1, progress=False)


@pytest.mark.slow
def test_the_unet_learns_and_reads_its_channels_as_a_set(nights, tmp_path, no_report, quiet):
    eegjax.write_store(tmp_path / "s.h5", nights)
    keys = {"data.path": tmp_path / "s.h5", "split.max_folds": 1, "train.learning_rate": 0.02, "eval.events": False}
    assert eegjax.run(eegjax.load_config("unet:smoke", keys), tmp_path / "run")["headline"]["mean"] > 90
    detector, x = eegjax.load_detector(tmp_path / "run"), nights[0].signal[None, : 32 * 64]
    others = np.concatenate([x[..., ::-1] + 500, np.full_like(x, 7)], axis=-1)
    assert_allclose(detector.predict(others), detector.predict(x), atol=1e-3)
