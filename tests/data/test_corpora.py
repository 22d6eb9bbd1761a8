import datetime
import hashlib
import json

import pytest

import eegjax
from eegjax.data.datasets import catalog, siena, tusz

pytestmark = pytest.mark.usefixtures("quiet")
SIENA_LIST = """PN05
Data Sampling Rate: 512 Hz

Seizure n 1
File name: PN05-2.edf
Registration start time: 23.59.00
Registration end time:  00.01.00
Seizure start time: 23.59.50
Seizure end time: 00.00.20

Seizure n 2
File name: PNO5-2.edf
Registration start time: 23.59.00
Registration end time: 00.01.00
Start time: 00:00:45 (CLINICAL ONSET); 00.00.40 (ELECTRIC ONSET)
End time: 00.00.50
"""
TUH_HEAD = (
    "# version = csv_v1.0.0\n# bname = x\n# duration = 120.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"
)
TUH_FILES = {
    ".csv_bi": f"{TUH_HEAD}TERM,0.0000,20.5000,bckg,1.0000\nTERM,20.5000,50.0000,seiz,1.0000\n",
    ".csv": f"{TUH_HEAD}C3-P3,0.0,20.5,bckg,1.0\nC3-P3,20.5,45.0,fnsz,1.0\nC4-P4,25.0,50.0,gnsz,1.0\n",
    ".tse": "version = tse_v1.0.0\n\n0.0000 20.5000 bckg 1.0000\n20.5000 50.0000 cpsz 1.0000\n",
}


@pytest.fixture
def siena_folder(tmp_path, write_edf):
    labels, start = ("EEG C3", "EEG C4", "EKG EKG", "SPO2"), datetime.datetime(2016, 1, 1, 23, 59)
    write_edf(tmp_path / "served/siena/PN05/PN05-2.edf", labels, start=start)
    (tmp_path / "served/siena/PN05/Seizures-list-PN05.txt").write_text(SIENA_LIST)
    return tmp_path / "served/siena"


@pytest.fixture
def tusz_folder(tmp_path, write_edf):
    for number, (part, suffix) in enumerate(
        [("train", ".csv_bi"), ("train", ".tse"), ("dev", ".csv"), ("eval", ".tse")]
    ):
        patient, reference = f"aaaaaaa{'abcd'[number]}", ("REF", "LE")[number % 2]
        path = tmp_path / f"edf/{part}/{patient}/s001_2012/01_tcp_ar/{patient}_s001_t000.edf"
        write_edf(path, [f"EEG {site}-{reference}" for site in ("C3", "P3", "C4", "P4", "EKG1")], fs=64)
        path.with_suffix(suffix).write_text(TUH_FILES[suffix])
    return tmp_path / "edf"


def test_sienas_clock_times_pass_midnight(siena_folder):
    dataset = catalog.load_dataset("chbmit", str(siena_folder))
    (record,) = dataset.records
    assert (record.subject, record.events, len(record.channels)) == ("PN05", ((50, 30), (100, 10)), 2)
    assert dataset.title == "part of Siena (1 of 41 records)"


def test_the_real_lists_and_their_mistake(real_data):
    folder = next((real_data / "siena-layout").rglob("PN00"))
    entries = siena.siena_lists.parse_list(folder / "Seizures-list-PN00.txt", [])
    assert [entry.times["end"] - entry.times["start"] for entry in entries] == [70, 54, 60, 74, 67]
    assert "is read as 18.29.29" in " ".join(siena.read_siena(folder.parent).notes)


def test_siena_is_downloaded(mirror, siena_folder, command, tmp_path):
    files = sorted(siena_folder.glob("*/*"))
    sums = [f"{hashlib.sha256(file.read_bytes()).hexdigest()} {file.relative_to(siena_folder)}" for file in files]
    (siena_folder / "SHA256SUMS.txt").write_text("\n".join([*sums, f"{'0' * 64} PN05/../../elsewhere.edf"]))
    code, out, _ = command("prepare", "siena", "--download", "--cases=PN05", "--yes", f"--out={tmp_path / 's.h5'}")
    assert code == 0
    assert "CC BY 4.0" in out
    assert "2 files" in out
    assert len(eegjax.open_store(tmp_path / "s.h5").records[0].events) == 2


def test_each_of_tuszs_label_files_gives_the_same(tusz_folder, write_edf):
    write_edf(tusz_folder / "train/aaaaaaaz/aaaaaaaz_s001_t000.edf")
    dataset = tusz.read_tusz(tusz_folder)
    assert dataset.channels == ("C3-P3", "C4-P4")
    assert "aaaaaaaz_s001_t000" in dataset.notes[0]
    assert [record.events for record in dataset.records] == [((20.5, 29.5),)] * 4
    assert sorted(record.subject for record in dataset.records) == [f"aaaaaaa{letter}" for letter in "abcd"]
    next(tusz_folder.rglob("*.csv_bi")).write_text("")
    with pytest.raises(eegjax.UserError, match="is empty"):
        tusz.read_tusz(tusz_folder)


def test_tuszs_own_split(tusz_folder, command, tiny, tmp_path):
    assert command("prepare", "tusz", tusz_folder, f"--out={tmp_path / 't.h5'}")[0] == 0
    assert json.loads(command("inspect", tmp_path / "t.h5", "--json")[1])["seizures"] == 4
    (fold,) = eegjax.folds(tiny({"data.path": tmp_path / "t.h5", "split.scheme": "predefined"}))
    sides = [sorted({name[7] for name in side.subjects}) for side in (fold.train, fold.validation, fold.test)]
    assert sides == [["a", "b"], ["c"], ["d"]]
    with pytest.raises(eegjax.UserError, match="predefined"):
        eegjax.folds(tiny({"split.scheme": "predefined"}))


def test_a_seizure_with_two_types_gets_the_longer_and_says_so(tusz_folder):
    path = next(tusz_folder.rglob("*.csv_bi")).with_suffix(".csv")
    later = "".join(f"{pair},40.0,50.0,gnsz,1.0\n" for pair in ("C3-P3", "C4-P4", "P3-O1"))
    path.write_text(f"{TUH_HEAD}C3-P3,20.5,40.0,fnsz,1.0\n{later}")
    dataset = tusz.read_tusz(tusz_folder)
    (event,) = next(record.events for record in dataset.records if record.name == path.stem)
    assert (*event, event.label) == (20.5, 29.5, "fnsz")
    assert f"{path.stem}: the seizure at 20.5 s has the types fnsz, gnsz" in " ".join(dataset.notes)
