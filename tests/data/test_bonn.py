import shutil
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from eegjax import DataWarning, UserError
from eegjax.data.datasets import bonn, catalog, download
from eegjax.errors import DataUnavailableError
from eegjax.tasks.classes import parse_classes
from eegjax.tasks.twins import twin_groups

SIGNALS = np.random.default_rng(0).integers(-500, 500, (5, 2, 4097))


def write_copy(folder, name=lambda new, old, n: f"{old}/{old}{n:03d}.txt", newline="\n", encoding="ascii"):
    for (new, old), records in zip(bonn.FILE_LETTERS.items(), SIGNALS):
        for number, values in enumerate(records, 1):
            path = folder / name(new, old, number)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes("".join(f"{value}{newline}" for value in values).encode(encoding))
    return folder


def samples(dataset):
    return np.stack([record.load().signal[:, 0] for record in dataset.records])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"name": lambda new, old, n: f"deep/er/{old.lower()}{n:03d}.TXT", "newline": "\r\n"},
        {"name": lambda new, old, n: f"Set {new}/{new}{n:03d}.txt", "encoding": "utf-16"},
        {"name": lambda new, old, n: f"set_{new.lower()}/{n}.txt", "encoding": "utf-8-sig", "newline": " \n\n"},
    ],
)
def test_own_copies_read_alike_with_a_warning(tmp_path, options):
    with pytest.warns(DataWarning, match="differs from the published"):
        dataset = bonn.read_bonn(write_copy(tmp_path, **options))
    assert_array_equal(samples(dataset), SIGNALS.reshape(10, -1))
    assert [record.label for record in dataset.records] == list("AABBCCDDEE")
    assert dataset.title == "Bonn (altered copy)"


def test_zips_within_zips(tmp_path, quiet):
    inner = shutil.make_archive(tmp_path / "inner", "zip", write_copy(tmp_path / "raw"))
    with zipfile.ZipFile(tmp_path / "ALL.ZIP", "w") as archive:
        archive.write(inner, "x/inner.zip")
        archive.writestr("__MACOSX/Z/._Z001.txt", b"\0\5")
    assert_array_equal(samples(bonn.read_bonn(tmp_path / "ALL.ZIP")), SIGNALS.reshape(10, -1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: shutil.rmtree(folder / "N"), r"lacks Bonn set C \(n.zip\)"),
        (lambda folder: (folder / "S/S002.txt").write_text("1\n2\n"), "S002.txt has 2 rows"),
        (lambda folder: (folder / "S/S002.txt").write_text(""), "S002.txt holds no row"),
        (
            lambda folder: (folder / "O/O001.txt").write_text("1\n" * 9 + "oops\n" + "1\n" * 4087),
            "O001.txt, line 10: 'oops'",
        ),
        (lambda folder: (folder / "O/O001.txt").write_text("nan\n" * 4097), "O001.txt: sample 1 is NaN"),
        (lambda folder: (folder / "Z001.txt").write_text("1\n" * 4097), "same record with different values"),
        (lambda folder: (folder / "f.zip").write_text("<html>"), "f.zip is not a readable zip"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    damage(write_copy(tmp_path))
    with pytest.raises(UserError, match=message):
        bonn.read_bonn(tmp_path)


def test_the_uci_table_is_recognised(tmp_path):
    table = tmp_path / "Epileptic Seizure Recognition.csv"
    table.write_text(",".join(["Unnamed", *(f"X{i}" for i in range(1, 179)), "y"]) + "\nX21.V1.791" + ",1" * 179)
    for path in (table, tmp_path):
        with pytest.raises(UserError, match=r"UCI/Kaggle.*doi.org/10.34810/data490"):
            catalog.load_dataset("bonn", str(path))


def test_groupings():
    assert parse_classes("zo-CD-s", list("ABCDE")) == {"AB": ["A", "B"], "CD": ["C", "D"], "E": ["E"]}
    assert parse_classes("rest+sleep-fit", ["rest", "sleep", "fit"]) == {
        "rest+sleep": ["rest", "sleep"],
        "fit": ["fit"],
    }
    for bad in ("AB", "A-AE", "A-X", "A--E", ""):
        with pytest.raises(UserError, match=r"data\.classes"):
            parse_classes(bad, list("ABCDE"))


def test_the_real_set_and_its_twins(real_data, recwarn):
    dataset = bonn.read_bonn(real_data / "bonn")
    assert (dataset.title, len(dataset.records), dataset.records[0].samples) == ("Bonn", 500, 4097)
    assert not recwarn.list
    sizes = np.bincount(twin_groups(dataset))
    assert (len(sizes), sizes.max(), sizes[sizes > 1].sum()) == (406, 8, 149)


def test_download_shows_terms_verifies_and_happens_once(real_data, mirror, command, tmp_path):
    root, requests = mirror
    shutil.copytree(real_data / "bonn", root / "bonn")
    code, out, _ = command("prepare", "bonn", f"--out={tmp_path / 'a.h5'}")
    assert code == 0
    assert "not for commercial or military use" in out
    assert "Bonn: 500 records" in out
    bonn.download_bonn()
    assert len(requests) == 5


def test_a_download_with_other_samples_is_refused(mirror, tmp_path):
    (mirror[0] / "bonn").mkdir()
    shutil.make_archive(mirror[0] / "bonn/z", "zip", write_copy(tmp_path / "raw"))
    with pytest.raises(DataUnavailableError, match=r"fails its checksum.*z\.zip, o\.zip.*data\.simulated=True"):
        catalog.find_public("bonn")
    assert not list((tmp_path / "cache/bonn").iterdir())


def test_the_second_source_is_tried(mirror, tmp_path):
    (mirror[0] / "second").write_text("content")
    download.fetch([f"{download.mirror()}/first", f"{download.mirror()}/second"], tmp_path / "file")
    assert (tmp_path / "file").read_text() == "content"
