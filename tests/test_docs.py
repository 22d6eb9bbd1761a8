"""The docs say what the code does. Run as a module, this writes docs/config.md."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

import eegjax
from eegjax import models, ops, preprocessing, training
from eegjax.config.keys import ARGUMENTS_OF, KEYS

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]


CONFIG_INTRODUCTION = """# Config keys

This page lists every key of a config. Set one with a [flag](running.md#flags), such as `--config.train.steps=100`, or \
from Python with `eegjax.load_config(name, {"train.steps": 100})`.

The defaults are those of `eegjax.base_config()`, and an empty default means that the key is unset. Each built-in \
config changes some of them, and may add keys under `options`. A key that names a class or function also takes \
[your own](extending.md#components).

## General
"""
TABLE_HEADINGS = "| key | default | meaning |\n|---|---|---|"


def config_page():
    lines = [CONFIG_INTRODUCTION, TABLE_HEADINGS]
    current_section = ""
    for path, key in KEYS.items():
        section = path.rpartition(".")[0]
        if section != current_section:
            lines += [f"\n## `{section}`\n", TABLE_HEADINGS]
            current_section = section
        meaning = key.meaning
        if key.allowed and key.type in (str, tuple):
            meaning += f" The choices are {', '.join(f'`{word}`' for word in key.allowed)}."
        if path in ARGUMENTS_OF:
            meaning += f" Its arguments are further keys under `{ARGUMENTS_OF[path]}`."
        default = "" if key.default in (None, ()) else f"`{key.default}`"
        lines.append(f"| `{path}` | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


def test_the_config_page_is_current():
    assert (ROOT / "docs/config.md").read_text(encoding="utf-8") == config_page()


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (eegjax, models, ops, preprocessing, training):
        assert [
            name for name in module.__all__ if not (hasattr(module, name) and re.search(rf"\b{name}\b", page))
        ] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.slow
def test_the_guide_to_extending_runs(command, tmp_path, monkeypatch):
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for name, code in re.findall(r"```python\n# (\S+)\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(code, encoding="utf-8")
    printed = ""
    for program, *words in map(shlex.split, re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].splitlines()):
        if program == "python":
            runpy.run_path(words[0])
        else:
            code, out, errors = command(*words)
            assert code == 0, errors
            printed += out
    assert float(re.search(r"matthews +([\d.]+)", printed)[1]) > 80
    assert Path("mine.jax").exists()


@pytest.mark.slow
def test_the_study_goes_from_a_store_to_its_tables(command, tmp_path, monkeypatch):
    page = (ROOT / "docs/study.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    rhythm = np.sin(2 * np.pi * 4 * np.arange(20 * 128) / 128)[:, None]
    signals = random.normal(0, 20, (6, 60 * 128, 2))
    signals[:, 20 * 128 : 40 * 128] += 10 * rhythm
    recordings = [eegjax.Recording(x, 128, ["C3-P3", "C4-P4"], [(20, 20)], s, s) for x, s in zip(signals, "abcdef")]
    eegjax.write_store("mine.h5", recordings)
    flags = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1]
    Path("study.flags").write_text(f"{flags}--config.train.steps=10", encoding="utf-8")

    for line in re.findall(r"^eegjax (.*)", page, re.MULTILINE):
        code, _, errors = command(*shlex.split(line))
        assert code == 0, errors
    for name in re.findall(r"`(\w+/\S+\.\w+)`", page):
        assert Path(name).stat().st_size
    table = Path("paper/comparison.tex").read_text(encoding="utf-8")
    assert "event F1" in table
    assert "cannot measure a detector" in table


if __name__ == "__main__":
    (ROOT / "docs/config.md").write_text(config_page(), encoding="utf-8")
