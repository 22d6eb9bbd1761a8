import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

import eegjax
from eegjax.data.labels.szcore import EVENTS_COLUMNS, events_text


def mask_of(path):
    with path.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    mask = np.zeros(int(float(rows[0]["recordingDuration"])), bool)
    for row in rows:
        if row["eventType"] != "bckg":
            mask[int(float(row["onset"])) : int(float(row["onset"]) + float(row["duration"]))] = True
    return mask


def by_szcores_method(reference, hypothesis, scoring):
    """Counts are summed for each subject, and the scores averaged over subjects."""
    scores = []
    for subject in reference.glob("sub-*"):
        true = hits = false = seconds = 0
        for file in subject.rglob("*_events.tsv"):
            masks = mask_of(file), mask_of(hypothesis / file.relative_to(reference))
            score = scoring(*(Annotation(mask, 1) for mask in masks))
            true, hits, false = true + score.refTrue, hits + score.tp, false + score.fp
            seconds += len(masks[0])
        with np.errstate(invalid="ignore"):
            rates = np.array([hits, hits, 2 * hits]) / np.array([true, hits + false, hits + false + true])
        scores.append([*rates, false * 86400 / seconds])
    names = ("sensitivity", "precision", "f1", "fpRate")
    return dict(zip(names, np.nanmean(scores, 0))) | {f"{n}_std": sd for n, sd in zip(names, np.nanstd(scores, 0))}


@pytest.mark.parametrize("seed", range(8))
def test_both_kinds_of_score_equal_timescorings(tmp_path, command, seed):
    random = np.random.default_rng(seed)
    for subject, run in np.ndindex(3, 2):
        duration = round(random.uniform(2000, 2100), 2)
        for side in ("marks", "found"):
            edges = np.sort(random.uniform(0, 2000, 2 * random.integers(subject == 0, 4))).reshape(-1, 2)
            events = [(eegjax.Event(start, stop - start), 1.0, ()) for start, stop in edges]
            path = tmp_path / f"{side}/sub-{subject}/eeg/sub-{subject}_run-{run}_events.tsv"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(events_text(events, None, duration))
    scores = json.loads(command("score", tmp_path / "marks", tmp_path / "found", "--json")[1])
    for name, scoring in (("event_results", EventScoring), ("sample_results", SampleScoring)):
        assert scores[name] == pytest.approx(by_szcores_method(tmp_path / "marks", tmp_path / "found", scoring))


@pytest.mark.slow
def test_results_lie_where_its_scorer_looks_and_count_once(tmp_path, command, write_edf):
    folder = tmp_path / "bids/sub-1/ses-1/eeg"
    write_edf(folder / "sub-1_ses-1_run-0_eeg.edf", fs=64)
    (folder / "sub-1_ses-1_run-0_events.tsv").write_text(events_text([(eegjax.Event(9, 20), 1.0, ())], None, 120))
    for number, given in enumerate((tmp_path / "bids", folder / "sub-1_ses-1_run-0_eeg.edf")):
        out = tmp_path / str(number)
        assert command("detect", "pretrained", given, "--threshold=0", f"--out={out}")[0] == 0
        assert (out / "sub-1/ses-1/eeg/sub-1_ses-1_run-0_events.tsv").exists()
        assert list(out.rglob("*_eeg_events.tsv"))
        scores = json.loads(command("score", tmp_path / "bids", out, "--json")[1])
        assert (scores["pooled"]["seizures"], scores["pooled"]["hours"]) == (1, 120 / 3600)
        expected = by_szcores_method(tmp_path / "bids", out, SampleScoring)
        assert scores["sample_results"] == pytest.approx(expected)


@pytest.mark.parametrize("seconds", [2, 60])
def test_one_file_in_and_one_named_file_out(tmp_path, command, write_edf, seconds):
    sites = [
        "Fp1",
        "F3",
        "C3",
        "P3",
        "O1",
        "F7",
        "T3",
        "T5",
        "Fz",
        "Cz",
        "Pz",
        "Fp2",
        "F4",
        "C4",
        "P4",
        "O2",
        "F8",
        "T4",
        "T6",
    ]
    path = write_edf(tmp_path / "in.edf", [f"{site}-Avg" for site in sites], fs=256, seconds=seconds)
    assert command("detect", "pretrained", path, f"--out={tmp_path / 'out/named.tsv'}")[0] == 0
    (written,) = (tmp_path / "out").iterdir()
    heading, row = (line.split("\t") for line in written.read_text().splitlines())
    assert (written.name, heading) == ("named.tsv", list(EVENTS_COLUMNS))
    assert (row[:3], row[-1]) == (["0.00", f"{seconds}.00", "bckg"], f"{seconds}.00")


@pytest.mark.slow
def test_the_command_of_the_image_writes_one_events_file(tmp_path, write_edf):
    dockerfile = (Path(__file__).parents[2] / "szcore/Dockerfile").read_text()
    line = dockerfile.split("\nCMD ")[1].replace('"/', f'"{tmp_path}/')
    write_edf(tmp_path / "data/a night.edf", ["Fp1-Avg", "F3-Avg", "C3-Avg", "P3-Avg"], fs=256)
    variables = {"INPUT": "a night.edf", "OUTPUT": "a night.tsv", "PATH": str(Path(sys.executable).parent)}
    subprocess.run(line, shell=True, check=True, env=os.environ | variables)
    assert len(mask_of(tmp_path / "output/a night.tsv")) == 120


def test_recordings_without_a_subject_are_not_named_as_a_total(tmp_path, command):
    (tmp_path / "found").mkdir()
    for name in ("first", "second"):
        (tmp_path / f"found/{name}_events.tsv").write_text(events_text([(eegjax.Event(9, 20), 1.0, ())], None, 600))
    (tmp_path / "marks.csv").write_text("file,onset,duration,subject\nfirst.edf,9,20,anna\n")
    code, output, _ = command("score", tmp_path / "marks.csv", tmp_path / "found")
    assert (code, "anna" in output, "no subject" in output) == (0, True, True)
