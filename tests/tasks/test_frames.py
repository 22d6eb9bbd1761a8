"""Windows with a label for each frame."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import eegjax
from eegjax import DataWarning, UserError


def random_recordings(seed):
    """Makes recordings with gaps, some shorter than a window. Each sample holds its own time."""
    random = np.random.default_rng(seed)
    recordings = []
    for number, seconds in enumerate([3.5, *random.uniform(30, 60, 3)]):
        times = np.arange(round(seconds * 20)) / 20
        events = [(round(random.uniform(1, 10), 1), round(random.uniform(3, 12), 1))] if number else []
        gaps = [(24.5, 24.5 + random.choice([0.5, 1.5, 2.25]))] if number > 1 else []
        recordings.append(eegjax.Recording(times[:, None] + 100 * number, 20, ["C3"], events, f"r{number}", gaps=gaps))
    return recordings


def label_by_hand(recording, window_start, start):
    stop = min([gap[0] for gap in recording.gaps if gap[0] > window_start] + [recording.duration])
    if start + 1 > stop + 1e-9:
        return -1
    overlap = sum(max(0, min(start + 1, event.offset) - max(start, event.onset)) for event in recording.events)
    return 1 if overlap > 1 - 1e-9 else -1 if overlap > 1e-9 else 0


def own_frames(record, starts, length):
    recording = record.load()
    labels = [[label_by_hand(recording, start, start + frame) for frame in range(round(length))] for start in starts]
    return [[("background", "seizure", None)[label] for label in row] for row in labels]


@pytest.mark.parametrize("labels", ["frames", own_frames])
@pytest.mark.parametrize("seed", range(4))
def test_each_frame_has_the_label_of_its_own_second(seed, labels, quiet):
    recordings = {recording.name: recording for recording in random_recordings(seed)}
    windows = eegjax.windows(list(recordings.values()), length=8, stride=1 + seed, labels=labels)
    folds = eegjax.split(windows, folds=2)
    for side in (windows, *(fold.test for fold in folds), folds[0].train):
        expected = [
            [label_by_hand(recordings[name], start, start + frame) for frame in range(8)]
            for name, start in zip(side.records, side.starts)
        ]
        assert_array_equal(side.y, expected)
        times = side.starts[:, None] + np.arange(8)
        assert np.allclose(side.x[:, ::20, 0][side.y >= 0] % 100, times[side.y >= 0], atol=1e-3)
    assert "r0" in windows.records
    assert ((windows.y == 0).any(axis=1) & (windows.y == 1).any(axis=1)).any()


@pytest.mark.parametrize("memory_gb", [None, 0])
def test_a_step_gets_the_signal_and_the_labels_of_its_windows(memory_gb, quiet):
    windows = eegjax.windows(random_recordings(0), length=16, stride=2, labels="frames")
    learner = eegjax.Learner(
        init=lambda key, batch: (batch["x"], batch["y"]),
        step=lambda state, batch, key: ((batch["x"], batch["y"]), {}),
        sampler=lambda fold: lambda steps: np.tile(np.arange(len(windows)), (len(steps), 1)),
    )
    (fitted,) = eegjax.fit(learner, [windows], 1, len(windows), memory_gb=memory_gb, progress=False)
    assert_array_equal(fitted.state[0], windows.x)
    assert_array_equal(fitted.state[1], windows.y)


def labelled_frames(side):
    rows, frames = np.nonzero(side.y >= 0)
    return set(zip(side.records[rows], (side.starts[rows] + frames).round(2)))


def test_a_split_by_window_gives_training_no_label_of_a_test_frame(quiet):
    windows = eegjax.windows(random_recordings(1), length=4, stride=1, labels="frames")
    folds = eegjax.split(windows, by="window", folds=2)
    assert not labelled_frames(folds[0].train) & labelled_frames(folds[0].test)
    assert labelled_frames(folds[0].test) | labelled_frames(folds[1].test) == labelled_frames(windows)


@pytest.mark.parametrize("labels", ["seizure", "frames"])
def test_train_share_thins_each_class_and_leaves_the_other_sides_whole(labels, recording_of):
    windows = eegjax.windows([recording_of(f"r{n}", seconds=100) for n in range(6)], length=4, labels=labels)
    whole, half, fifth = (
        eegjax.split(windows, folds=2, validation_share=0.3, train_share=share)[0] for share in (1, 0.5, 0.2)
    )
    counts = [np.bincount(fold.train.y[fold.train.y >= 0]) for fold in (whole, half, fifth)]
    assert_array_equal(counts[1:], [counts[0] / 2, counts[0] / 5])
    assert f"leaves a fold {counts[2].sum()} of its {counts[0].sum()} training labels" in fifth.split.notes[-1]
    assert set(zip(fifth.train.records, fifth.train.starts)) < set(zip(half.train.records, half.train.starts))
    assert_array_equal(fifth.test.x, whole.test.x)
    assert_array_equal(fifth.validation.y, whole.validation.y)


def test_frames_may_have_another_length_and_any_rate():
    signal = np.random.default_rng(0).normal(0, 20, (9000, 1))
    recording = eegjax.Recording(signal, 173.61, ["C3"], [(10, 20)])
    windows = eegjax.windows([recording], length=20, labels="frames", label_args={"seconds": 2})
    assert windows.shape == (2, 3470, 1)
    assert windows.y[0].tolist() == [0, 0, 0, 0, 0, -1, 1, 1, 1, 1]


def test_what_does_not_suit_frames_is_named(recording_of):
    recordings = [recording_of("night")]
    with pytest.warns(DataWarning, match="window.train_stride is 64 samples, and not 16"):
        eegjax.windows(recordings, length=8, stride=0.25, labels="frames")
    for arguments, message in [
        ({"length": 2.5}, "no whole number of frames"),
        ({"piece": 16}, "window.piece"),
        ({"test_stride": 9}, "at most one window"),
        ({"repeats": 2}, "data.repeats"),
        ({"label_args": {"second": 2}}, "label_args has 'second'"),
        ({"labels": lambda record, starts, length: [["a"] * (1 + n % 2) for n in range(len(starts))]}, "gave"),
    ]:
        with pytest.raises(UserError, match=message):
            eegjax.windows(recordings, **{"length": 8, "labels": "frames", **arguments})
