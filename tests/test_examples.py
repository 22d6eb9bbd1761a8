import re
import runpy
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parent.parent / "examples"


def output_of(name, data, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, str(data)])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["new_loss.py", "fine_tuning.py", "scikit_learn.py", "own_loop.py", "seizure_types.py", "forecasting.py"]
)
def test_an_example_learns(name, scalp_folder, monkeypatch, capsys, tmp_path):
    assert float(output_of(name, scalp_folder, monkeypatch, capsys, tmp_path).split()[-1]) > 70


def test_the_saliency_map_is_drawn(small_bonn, monkeypatch, capsys, tmp_path):
    assert "ConvBlock_2" in output_of("saliency.py", small_bonn, monkeypatch, capsys, tmp_path)
    assert (tmp_path / "saliency.png").stat().st_size > 10_000


def test_the_notebook_runs_and_its_model_learns(tmp_path, monkeypatch):
    nbformat = pytest.importorskip("nbformat")
    nbclient = pytest.importorskip("nbclient")
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLES.parent))
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert float(re.search(r"Accuracy by record: ([\d.]+)", printed)[1]) > 70
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4


def test_pretraining_leaves_out_the_test_subjects(scalp_folder, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    flags = ["--seeds", "0", "--shares", "0.2", "--folds=2", "--steps=40"]
    monkeypatch.setattr(sys, "argv", ["pretraining.py", str(scalp_folder), *flags])
    runpy.run_path(str(EXAMPLES / "pretraining.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) > 70
    (metrics,) = tmp_path.glob("runs/pretraining/pretrained/*/metrics.json")
    assert "Loaded: encoder" in metrics.read_text()
    assert "LEAK" not in metrics.read_text()
