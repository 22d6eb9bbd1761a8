"""Wherever `detect` is stopped, its files tell the truth and the same command finishes."""

import itertools
import shutil
from pathlib import Path

import pytest

from eegjax.data.readers import is_detection


@pytest.mark.slow
@pytest.mark.parametrize("is_rerun", [False, True])
def test_detect_finishes_after_a_kill_at_any_point(command, write_edf, tmp_path, monkeypatch, is_rerun):
    monkeypatch.setattr("eegjax.detection.outputs.draw_detections", lambda *_: b"")
    out = tmp_path / "found"
    recording = write_edf(out / "sub-1_eeg.edf", fs=64, seconds=20)
    if is_rerun:
        assert command("detect", "pretrained", recording, f"--out={out}")[0] == 0

    # A kill leaves the folder as it is before one of its files is renamed or deleted.
    states, numbers = [], itertools.count()
    with monkeypatch.context() as patch:
        for act in (Path.replace, Path.unlink):

            def spy(path, *rest, act=act, **options):
                if path.parent == out and path.exists():
                    states.append(shutil.copytree(out, tmp_path / str(next(numbers))))
                return act(path, *rest, **options)

            patch.setattr(Path, act.__name__, spy)
        assert command("detect", "pretrained", recording, "--threshold=0", f"--out={out}")[0] == 0

    assert len(states) > 8
    assert "Not done" in (states[4] / "index.html").read_text(encoding="utf-8")
    for folder in states:
        assert is_detection(folder / recording.name) == any(folder.glob("*_events.tsv"))
        assert command("detect", "pretrained", folder / recording.name, "--threshold=0", f"--out={folder}")[0] == 0
        assert (folder / "sub-1_events.tsv").read_text() == (out / "sub-1_events.tsv").read_text()


@pytest.mark.parametrize("name", ["events.csv", "review.HTML"])
def test_out_is_not_named_as_a_format_that_detect_does_not_write(command, write_edf, tmp_path, name):
    code, _, errors = command("detect", "pretrained", write_edf(tmp_path / "x.edf"), f"--out={tmp_path / name}")
    assert (code, ".tsv" in errors, (tmp_path / name).exists()) == (2, True, False)
