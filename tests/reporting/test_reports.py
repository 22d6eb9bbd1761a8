import csv
import html.parser
import io
import json
import shutil

import numpy as np
import pytest

import eegjax
from eegjax.reporting.audit import at_chance
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.table import Table

ODD = r"=<b>$\x$ & 50%_|"


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_says_what_ran(bonn_run):
    page = Page(bonn_run / "report.html")
    assert len(page.links) == 3
    assert all(link.startswith("data:image/png") for link in page.links)
    for phrase in ("SIMULATED", "smoke recipe", "resampled by record", "99.1", "train.steps = 200 (paper: 300000)"):
        assert phrase in page.text


@pytest.mark.slow
def test_names_stay_text_in_a_runs_files(tmp_path):
    random = np.random.default_rng(0)
    recordings = [eegjax.Recording(random.normal(size=4000), 100, [ODD], [(0, 20)], f"{ODD}{i}", ODD) for i in range(2)]
    eegjax.write_store(tmp_path / "s.h5", recordings, title=ODD)
    eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", {"data.path": tmp_path / "s.h5"}), tmp_path / "run")
    page = Page(tmp_path / "run/report.html")
    assert "b" not in page.tags
    assert page.text.count(ODD) > 5
    assert (tmp_path / "run/figures/errors.png").exists()
    with (tmp_path / "run/predictions.csv").open() as file:
        assert {row["subject"] for row in csv.DictReader(file)} == {f"'{ODD}"}


def test_names_stay_text_in_tables():
    table = Table("t", ["run", "x"], [[ODD, "-1.5"]])
    assert list(csv.reader(io.StringIO(table.csv())))[1] == [f"'{ODD}", "-1.5"]
    assert r"=\textless{}b\textgreater{}\$\textbackslash{}x\$ \& 50\%\_\textbar{} & -1.5 \\" in table.latex()
    assert r"| =\<b\>$\\x$ \& 50%\_\| | -1.5 |" in table.markdown()


def test_report_needs_the_folder_alone_and_compares_runs(bonn_run, command, tmp_path):
    moved = shutil.copytree(bonn_run, tmp_path / "moved")
    (moved / "report.html").unlink()
    assert command("report", moved)[0] == 0
    assert (moved / "report.html").read_bytes() == (bonn_run / "report.html").read_bytes()
    code, out, _ = command("report", bonn_run, moved, f"--out={tmp_path / 'both'}")
    assert code == 0
    assert "Kruskal–Wallis" in out
    assert "p = 1;" in out
    with (tmp_path / "both/comparison.csv").open() as file:
        means = [float(row["mean"]) for row in csv.DictReader(file)]
    assert means == pytest.approx([json.loads((moved / "metrics.json").read_text())["headline"]["mean"]] * 2, abs=0.05)


def test_a_model_that_has_learnt_is_not_at_chance(scalp_run):
    assert not at_chance(RunReport.load(scalp_run))
