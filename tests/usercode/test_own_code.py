"""A run's results and models always belong to the code that they claim."""

import json
import shutil
import subprocess
import sys
import warnings

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eegjax
from eegjax import DataWarning, UserError
from eegjax.usercode.definitions import used_statements
from eegjax.usercode.imports import import_object

pytestmark = pytest.mark.usefixtures("no_report")

NET = """
import flax.linen as nn
{imports}

class Net(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return {gain} * nn.Dense(self.num_classes)(x.reshape(len(x), -1))
"""
X = np.random.default_rng(0).normal(0, 20, (4, 128, 2))


def predict(folder):
    return eegjax.load_detector(folder).predict(X)


def in_new_process(folder, before=""):
    script = f"{before}\nimport eegjax, numpy as np\nx = np.random.default_rng(0).normal(0, 20, (4, 128, 2))\n"
    script += f"print(eegjax.load_detector({str(folder)!r}).predict(x).tolist())"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=folder.parent)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


@pytest.mark.parametrize(
    "source",
    [
        "def f(x, k={}): return x * k",
        "K = dict(a=[{}])\ndef g(x): return [x * k for k in K['a']]\nf = lambda x: g(x)",
        "K = [0]\nK[0] = {}\ndef f(x): return x * K[0]",
        "if True:\n    K = {}\ndef f(x): return x * K",
        "from other import gain{} as gain\ndef f(x): return gain(x)",
        "class B:\n    def g(self): return {}\nclass f(B): pass",
    ],
)
def test_the_source_of_a_component_is_what_it_uses_and_not_what_stands_around_it(source):
    moved = "# A comment.\nimport os\nUNUSED = 3\n" + source
    first, same, edited = (
        used_statements([text.encode()], {"f"}) for text in (source.format(2), moved.format(2), source.format(3))
    )
    assert first == same != edited


@pytest.mark.slow
@pytest.mark.parametrize("form", ["file", "module", "package"])
def test_an_edited_file_trains_as_edited_and_its_old_run_keeps_its_copy(tiny, tmp_path, monkeypatch, form, recwarn):
    project = tmp_path / "project"
    home = project / f"own_{form}" if form == "package" else project
    home.mkdir(parents=True)
    imports = "from . import helper" if form == "package" else f"import helper_{form} as helper"
    helper = home / ("helper.py" if form == "package" else f"helper_{form}.py")
    helper.write_text("GAIN = 1\n")
    (home / f"net_{form}.py").write_text(NET.format(imports=imports, gain="helper.GAIN"))
    name = {"file": f"{home}/net_file.py:Net", "module": "net_module.Net", "package": "own_package.net_package.Net"}[
        form
    ]
    if form != "file":
        monkeypatch.syspath_prepend(project)
    if form == "module":
        __import__("net_module")
    eegjax.run(tiny({"model.module": name}), tmp_path / "first")
    before = predict(tmp_path / "first")
    eegjax.run(tiny({"model.module": name}), tmp_path / "first")

    helper.write_text("GAIN = 0\n")
    with pytest.raises(UserError, match=r"the code of model\.module .* has changed"):
        eegjax.run(tiny({"model.module": name}), tmp_path / "first")
    eegjax.run(tiny({"model.module": name}), tmp_path / "second")
    assert (predict(tmp_path / "second") == 0.5).all()
    assert (before != 0.5).all()

    shutil.rmtree(project)
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    assert_allclose(predict(moved), before)
    assert not [each for each in recwarn if each.category is DataWarning]
    if form == "package":
        assert_allclose(in_new_process(moved)[0], before, atol=1e-6)


@pytest.mark.slow
def test_a_scripts_model_loads_without_running_the_script(tiny, tmp_path):
    script = NET.format(imports="import sys, eegjax, jax.numpy as jnp\nGAIN = float(sys.argv[1])", gain="GAIN")
    keys = {"data.path": tiny().data.path, "window.length": 2, "split.per_subject": False, "split.max_folds": 1}
    script += f"""
def main(power=2):
    keys = {keys} | {{"model.module": Net, "features.function": lambda x: jnp.log(x.std(1) ** power)}}
    eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", keys), "run")
    print(eegjax.load_detector("run").predict(np.random.default_rng(0).normal(0, 20, (4, 128, 2))).tolist())
import numpy as np
main()
"""
    (tmp_path / "train.py").write_text(script)
    done = subprocess.run([sys.executable, "train.py", "0.5"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr, done.stderr
    assert (tmp_path / "run/code/model/script/train.py").read_text() == script
    (tmp_path / "train.py").unlink()
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert_allclose(predict(tmp_path / "run"), json.loads(done.stdout), atol=1e-6)


@pytest.mark.slow
def test_a_class_without_source_trains_as_redefined_and_loading_warns(tiny, tmp_path):
    notebook = {"__name__": "__main__", "GAIN": 1}
    exec(NET.format(imports="", gain="GAIN"), notebook)
    eegjax.run(tiny({"model.module": notebook["Net"]}), tmp_path / "first")
    before = predict(tmp_path / "first")
    exec(NET.format(imports="", gain=0), notebook)
    eegjax.run(tiny({"model.module": notebook["Net"]}), tmp_path / "second")
    assert (predict(tmp_path / "second") == 0.5).all()
    with pytest.warns(DataWarning, match=r"has changed .* runs with the earlier code"):
        assert_allclose(predict(tmp_path / "first"), before)
    assert "has changed" in in_new_process(tmp_path / "first", NET.format(imports="", gain=0))[1]


@pytest.mark.slow
def test_a_notebooks_class_loads_in_a_new_process_and_progress_is_drawn(tiny, tmp_path):
    manager = pytest.importorskip("jupyter_client.manager")
    keys = {"data.path": tiny().data.path, "window.length": 2, "split.per_subject": False, "split.max_folds": 1}
    cells = [
        "import eegjax, flax.linen as nn, numpy as np\nGAIN = 2",
        NET.format(imports="", gain="GAIN").replace("import flax.linen as nn", ""),
        f"eegjax.run(eegjax.load_config('birjandtalab_mlp:smoke', {keys} | {{'model.module': Net}}), 'run');",
        "np.save('p.npy', eegjax.load_detector('run').predict(np.random.default_rng(0).normal(0, 20, (4, 128, 2))))",
    ]
    kernel, client = manager.start_new_kernel(cwd=str(tmp_path))
    outputs = []
    try:
        for cell in cells:
            assert client.execute_interactive(cell, output_hook=outputs.append)["content"]["status"] == "ok"
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    bars = [each["content"]["data"]["text/html"] for each in outputs if each["msg_type"].endswith("display_data")]
    assert bars[0].endswith(" 0%")
    assert bars[-1].endswith(" 100%")
    assert_allclose(predict(tmp_path / "run"), np.load(tmp_path / "p.npy"), atol=1e-6)


def test_objects_as_arguments_are_part_of_the_code(tiny, tmp_path):
    class Net(nn.Module):
        activation: object = None

        @nn.compact
        def __call__(self, x):
            return self.activation(nn.Dense(2)(x.reshape(len(x), -1)))

    eegjax.run(tiny({"model.module": Net, "model.activation": lambda x: jnp.zeros_like(x)}), tmp_path)
    assert (predict(tmp_path) == 0.5).all()
    with pytest.raises(UserError, match="has changed"):
        eegjax.run(tiny({"model.module": Net, "model.activation": lambda x: x}), tmp_path)


@pytest.mark.parametrize(
    ("key", "make"),
    [
        ("loss.function", lambda k: lambda logits, labels: k * logits.sum()),
        ("eval.extra_metrics", lambda k: lambda labels, probabilities: k),
    ],
)
def test_a_folder_is_refused_when_any_part_has_changed(tiny, tmp_path, key, make):
    for _ in range(2):
        eegjax.run(tiny({key: make(1)}), tmp_path)
    with pytest.raises(UserError, match=r"has changed in its .*(losses|metric)"):
        eegjax.run(tiny({key: make(2)}), tmp_path)


def test_an_edited_config_file_is_read_again(tmp_path):
    for steps in (1, 2):
        text = (
            f"import eegjax\ndef get_config():\n    c = eegjax.base_config()\n    c.train.steps = {steps}\n    return c"
        )
        (tmp_path / "my-config.py").write_text(text)
        assert eegjax.load_config(tmp_path / "my-config.py").train.steps == steps


def test_a_file_may_be_named_like_the_library_that_it_imports(tmp_path):
    (tmp_path / "json.py").write_text("import json\nencode = json.dumps")
    assert import_object(f"{tmp_path}/json.py:encode") is json.dumps


def test_a_failure_in_ones_own_code_keeps_its_frames(tiny, command, tmp_path):
    (tmp_path / "mine.py").write_text("def loss(logits, labels):\n    return logits @ labels[:5]\n")
    flags = (f"--config.data.path={tiny().data.path}", f"--config.loss.function={tmp_path}/mine.py:loss")
    code, _, errors = command("run", "--config=birjandtalab_mlp:smoke", *flags, f"--workdir={tmp_path / 'run'}")
    assert code == 2
    assert 'mine.py", line 2, in loss' in errors
    assert errors.count("File ") == 1


def test_a_model_file_that_fills_a_cache_has_not_changed(tiny, tmp_path, no_report):
    (tmp_path / "cached.py").write_text(
        "import flax.linen as nn\n"
        "SIZES = {}\n"
        "class Net(nn.Module):\n"
        "    @nn.compact\n"
        "    def __call__(self, x):\n"
        "        size = SIZES.setdefault(x.shape, x.shape[1] * x.shape[2])\n"
        "        return nn.Dense(2)(x.reshape(-1, size))\n"
    )
    keys = {"model.module": f"{tmp_path / 'cached.py'}:Net"}
    first = eegjax.run(tiny(keys), tmp_path / "run")
    assert eegjax.run(tiny(keys), tmp_path / "run") == first


def test_no_import_hook_is_installed(tiny, tmp_path, no_report):
    eegjax.run(tiny(), tmp_path)
    assert not [finder for finder in sys.meta_path if getattr(finder, "__module__", "").startswith("eegjax")]


@pytest.mark.slow
def test_a_cell_is_named_by_its_file_and_travels_with_the_model(tiny, tmp_path, no_report, quiet):
    path = tmp_path / "cells.py"
    path.write_text("def silent(sums, state, peepholes):\n    return state[0], 0 * sums[:, :4]\n")
    keys = {"model.module": "eegjax.models.LSTMClassifier", "features.function": None, "model.units": 4}
    eegjax.run(tiny({**keys, "model.cell": f"{path}:silent", "model.segment": 16}), tmp_path / "run")
    path.unlink()
    code = "import eegjax, numpy as np; x = np.random.default_rng(0).normal(0, 20, (4, 128, 2)); "
    code += f"print(np.ptp(eegjax.load_detector({str(tmp_path / 'run')!r}).predict(x)[:, 1]))"
    assert float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) == 0
