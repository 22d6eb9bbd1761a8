"""The docs say what the code does. Run as a module, this writes docs/config.md."""

import re
import runpy
import shlex
from pathlib import Path

import eegjax
from eegjax import models, preprocessing, training
from eegjax.config.keys import KEYS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


def config_page():
    lines = [
        "# Config keys\n",
        "Set any key with [`--config.KEY=VALUE`](running.md#flags). Lists are comma-separated; `None` unsets a key.",
        "These are the defaults of `eegjax.base_config()`. Each built-in config changes some, and may add keys under",
        "`options`. A key that names a class or function takes [your own](extending.md) too.\n",
        "| key | default | meaning |\n|---|---|---|",
    ]
    for path, key in KEYS.items():
        words = key.allowed if key.allowed and key.type in (str, tuple) else ()
        choices = f" From {', '.join(f'`{word}`' for word in words)}." if words else ""
        lines.append(
            f"| `{path}` | {'' if key.default in (None, ()) else f'`{key.default}`'} | {key.meaning}{choices} |"
        )
    return "\n".join(lines) + "\n"


def test_the_config_page_is_current():
    assert (ROOT / "docs/config.md").read_text(encoding="utf-8") == config_page()


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (eegjax, models, preprocessing, training):
        assert [
            name for name in module.__all__ if not (hasattr(module, name) and re.search(rf"\b{name}\b", page))
        ] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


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
    assert float(re.search(r"auc +([\d.]+)", printed)[1]) > 95
    assert Path("mine.jax").exists()


if __name__ == "__main__":
    (ROOT / "docs/config.md").write_text(config_page(), encoding="utf-8")
