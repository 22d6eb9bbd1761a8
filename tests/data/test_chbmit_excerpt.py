"""The script that builds the CHB-MIT excerpt gives the data behind the manual's figures."""

import itertools
import shutil

import edfio
import pytest

import eegjax
from data_prep import chbmit_excerpt

TWO_RECORDS = "--records=chb01_03,chb01_04"


def fingerprint_of_folder(command, folder, out, *flags):
    assert command("prepare", "chbmit", folder, f"--out={out}", *flags)[0] == 0
    return eegjax.open_store(out).fingerprint


def test_real_source_files_give_the_excerpts_records(real_data, tmp_path):
    checkout = real_data / "chbmit-excerpt-source"
    assert chbmit_excerpt.main([str(checkout), f"--out={tmp_path / 'two.h5'}", TWO_RECORDS]) == 0
    for record in eegjax.open_store(tmp_path / "two.h5").records:
        expected = eegjax.read_recording(real_data / f"chbmit-excerpt/chb01/{record.name}.edf", "chbmit23")
        assert (record.load().signal == expected.signal).all()
        assert (record.events, record.start_time) == (expected.events, expected.start_time)


@pytest.mark.parametrize("channels", ["chbmit23", "bipolar18"])
def test_the_whole_excerpt_has_the_same_fingerprint(real_data, command, tmp_path, channels):
    """The source files are rebuilt from the excerpt. Seconds before a span are filled from elsewhere in its record."""
    for _, group in itertools.groupby(chbmit_excerpt.read_spans(), key=lambda span: span.record):
        onset = 0
        for span in group:
            edf = edfio.read_edf(real_data / f"chbmit-excerpt/{span.case}/{span.record}.edf", lazy_load_data=False)
            edf.slice_between_seconds(onset - span.start, onset - span.start + span.stop)
            (tmp_path / span.file).parent.mkdir(parents=True, exist_ok=True)
            edf.write(tmp_path / span.file)
            onset += span.stop - span.start
    flag = f"--channels={channels}"
    assert chbmit_excerpt.main([str(tmp_path), f"--out={tmp_path / 'built.h5'}", flag]) == 0
    expected = fingerprint_of_folder(command, real_data / "chbmit-excerpt", tmp_path / "given.h5", flag)
    assert eegjax.open_store(tmp_path / "built.h5").fingerprint == expected


def test_a_changed_and_a_missing_file_are_named(real_data, tmp_path, capsys):
    checkout = shutil.copytree(real_data / "chbmit-excerpt-source", tmp_path / "copy", copy_function=shutil.copyfile)
    changed = checkout / "data/processed/normal/chb01_03_IT.edf"
    content = bytearray(changed.read_bytes())
    content[7000] ^= 1
    changed.write_bytes(content)
    assert chbmit_excerpt.main([str(checkout), f"--out={tmp_path / 'out.h5'}", "--records=chb01_03,chb01_15"]) == 2
    errors = capsys.readouterr().err
    assert "chb01_03_IT.edf has changed" in errors
    assert "chb01_15_cz.edf is missing" in errors
    assert not (tmp_path / "out.h5").exists()
