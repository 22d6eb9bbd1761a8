import hashlib
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax import UserError, open_store, read_recording
from eegjax.data.channels import MONTAGES
from eegjax.data.datasets import catalog, chbmit, simulator


def test_the_real_summaries_hold_198_seizures_in_141_records(real_data):
    files = {}
    for summary in (real_data / "chbmit-annotations").glob("*/*-summary.txt"):
        files.update(chbmit.parse_summary(summary))
    assert (sum(map(len, files.values())), sum(map(bool, files.values()))) == (198, 141)
    assert files["chb07_19.edf"]
    assert not files["chb07_18.edf"]
    assert len(files["chb09_08.edf"]) == 2


def test_the_excerpt(real_data, quiet):
    dataset = chbmit.read_chbmit(real_data / "chbmit-excerpt", MONTAGES["bipolar18"])
    events = [event for record in dataset.records for event in record.events]
    assert (dataset.title, len(dataset.records), len(events)) == ("CHB-MIT excerpt", 78, 95)
    assert sum(event.duration for event in events) == 5687
    assert {record.subject for record in dataset.records if record.name.startswith("chb21")} == {"chb01"}

    wider = chbmit.read_chbmit(real_data / "chbmit-excerpt", MONTAGES["chbmit23"])
    lost = {record.name for record in dataset.records} - {record.name for record in wider.records}
    assert lost
    assert {note.split()[0] for note in wider.notes} == lost
    for note in wider.notes:
        assert "T7-FT9" in note
        assert "seizure" in note
        assert " s)" in note


def test_a_wrong_count_in_a_summary_is_refused(tmp_path):
    (tmp_path / "s.txt").write_text("File Name: a.edf\nNumber of Seizures in File: 2\nSeizure Start Time: 1 seconds\n")
    with pytest.raises(UserError, match="declares 2 seizures, and lists 1 starts and 0 ends"):
        chbmit.parse_summary(tmp_path / "s.txt")


def test_simulated_files_hold_the_simulated_signal_and_say_so(scalp_folder):
    made = simulator.simulated_chbmit(seconds=150).records[5]
    read = read_recording(scalp_folder / "chb02/chb02_02.edf")
    assert read.events == made.events != ()
    assert_allclose(read.signal, made.load().signal, atol=0.06)
    assert catalog.load_dataset("chbmit", str(scalp_folder)).title == "SIMULATED CHB-MIT"


def test_the_simulator_is_seeded_and_its_classes_overlap():
    def signals(seed):
        return np.stack([record.load().signal for record in simulator.simulated_bonn(seed, 20).records])

    assert np.array_equal(signals(0), signals(0))
    assert not np.array_equal(signals(0), signals(1))
    amplitudes = signals(0).std((1, 2))
    assert amplitudes[80:].min() < amplitudes[:80].max()
    assert np.median(amplitudes[80:]) > np.median(amplitudes[:80])


def test_a_run_never_downloads(mirror, command):
    code, _, errors = command("run", "--config=birjandtalab_mlp")
    assert code == 2
    assert "prepare chbmit --download" in errors
    assert not mirror[1]


def test_download_tells_the_size_checks_files_and_restarts(mirror, scalp_folder, command, tmp_path):
    root, requests = mirror[0] / "chbmit", mirror[1]
    shutil.copytree(scalp_folder, root)
    (root / "chb02/chb02_04.edf").rename(root / "chb02/chb02_04+.edf")
    sums = [f"{hashlib.sha256(f.read_bytes()).hexdigest()} {f.relative_to(root)}" for f in root.glob("*/*")]
    (root / "SHA256SUMS.txt").write_text("\n".join(sums))
    good = (root / "chb02/chb02_03.edf").read_bytes()
    (root / "chb02/chb02_03.edf").write_bytes(good[:-2])
    words = ("prepare", "chbmit", "--download", "--cases=2", "--yes", f"--out={tmp_path / 'c.h5'}")

    code, out, errors = command(*words)
    assert code == 2
    assert "5 files, 6.8 MiB" in out
    assert "chb02_03.edf gave content that fails its checksum" in errors
    assert not (tmp_path / "c.h5").exists()

    (root / "chb02/chb02_03.edf").write_bytes(good)
    requests.clear()
    assert command(*words)[0] == 0
    assert [path for verb, path in requests if verb == "GET"] == [
        "/chbmit/chb02/chb02_03.edf",
        "/chbmit/chb02/chb02_04%2B.edf",
    ]
    assert len(open_store(tmp_path / "c.h5").records) == 4
