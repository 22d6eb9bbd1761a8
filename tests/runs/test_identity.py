"""A run folder belongs to code that computes the same, wherever that code is and however it is written."""

import json
import warnings

import flax.linen as nn
import numpy as np
import optax
import pytest
from flax import nnx

import eegjax
from eegjax import DataWarning, UserError
from eegjax.files import read_arrays, write_arrays
from eegjax.models import mlp
from eegjax.runs.identity import probe_run
from eegjax.runs.plan import make_plan
from eegjax.training.probes import differences

pytestmark = pytest.mark.usefixtures("no_report")

NET = """
import flax.linen as nn

class Net(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = x.reshape(len(x), -1)
        return nn.Dense(2)(x.clip(max=1e9))
"""


@pytest.fixture
def own_run(tiny, tmp_path):
    """Makes a run of NET, and returns a function that asks for it again after an edit."""

    def again(old="", new=""):
        (tmp_path / "net.py").write_text(NET.replace(old, new))
        return eegjax.run(tiny({"model.module": f"{tmp_path}/net.py:Net"}), tmp_path / "run")

    again()
    return again


def test_an_edit_is_refused_if_it_shows_and_is_warned_of_if_it_does_not(own_run):
    with warnings.catch_warnings(action="error", category=DataWarning):
        own_run("class Net", "UNUSED = 1  # A comment.\nclass Net")
    with pytest.warns(DataWarning, match=r"the code of model.module .* has changed"):
        own_run("1e9", "1e8")
    with pytest.raises(UserError, match=r"has changed in its .*predictions"):
        own_run("return ", "return 1.1 * ")


def test_after_an_upgrade_of_jax_a_difference_only_warns(own_run, tmp_path):
    metadata, arrays = read_arrays(tmp_path / "run/probe.npz")
    metadata["versions"]["jax"] = "0.1"
    write_arrays(tmp_path / "run/probe.npz", metadata, arrays)
    with pytest.warns(DataWarning) as caught:
        own_run("return ", "return -")
    assert any("new version of jax" in str(each.message) for each in caught)


def test_without_a_probe_the_copy_of_the_code_decides(own_run, tmp_path):
    (tmp_path / "run/probe.npz").unlink()
    with pytest.raises(UserError, match=r"the code of model.module .* has changed"):
        own_run("1e9", "1e8")
    own_run("class Net", "UNUSED = 1\nclass Net")


def test_an_edited_built_in_model_is_noticed_by_its_run_and_by_its_models(tiny, tmp_path, monkeypatch):
    config = tiny({"model.width": 7})
    eegjax.run(config, tmp_path)

    class MLP(mlp.MLP):
        def __call__(self, x, train=False):
            return -super().__call__(x, train)

    monkeypatch.setattr(eegjax.models, "MLP", MLP)
    with pytest.raises(UserError, match="has changed"):
        eegjax.run(config, tmp_path)
    with pytest.warns(DataWarning, match=r"eegjax.models.MLP.* has changed since this model was trained"):
        eegjax.load_detector(tmp_path)


def test_a_file_that_the_model_reads_is_part_of_the_run(tiny, tmp_path):
    class Net(nnx.Module):
        def __init__(self, path):
            self.kernel = nnx.Param(np.load(path))

        def __call__(self, x):
            return x.mean(1) @ self.kernel[...]

    config = tiny({"model.module": Net, "model.path": str(tmp_path / "w.npy")})
    np.save(tmp_path / "w.npy", np.eye(2, dtype="f"))
    eegjax.run(config, tmp_path / "run")
    np.save(tmp_path / "w.npy", np.eye(2, dtype="f")[::-1])
    with pytest.raises(UserError, match="initial state"):
        eegjax.run(config, tmp_path / "run")


@pytest.mark.parametrize(
    ("key", "make", "entry"),
    [
        ("train.schedule", lambda k: lambda step: 0.01 if step < 5 else 0.01 * k, "schedule"),
        ("train.optimizer", lambda k: optax.adam(0.01, b1=0.9 / k), "state after a few steps"),
    ],
)
def test_the_probe_sees(tiny, key, make, entry):
    first, second = (probe_run(make_plan(tiny({key: make(k)}))) for k in (1, 2))
    assert entry in differences(first, second)


def test_closures_without_source_never_share_a_program(tiny):
    def loss_with(weights):
        return lambda logits, labels: nn.log_softmax(logits).sum() * weights[0]

    first, second = (make_plan(tiny({"loss.function": loss_with(np.full(200_000, k))})) for k in (1.0, 2.0))
    assert not first.can_share_program(second)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ullah_p1dcnn", "talathi_gru:smoke"])
def test_the_form_that_accelerators_run_gives_the_same_probe(name, small_bonn):
    """The two forms round differently, and only one has a gradient of exactly zero for a bias before batch norm."""
    configs = [eegjax.load_config(name, {"data.path": small_bonn, "split.folds": 2}) for _ in range(2)]
    configs[1].model.cpu_form = False
    fast, plain = (probe_run(make_plan(config)) for config in configs)
    assert len(fast) > 5
    assert json.dumps(fast["losses"].tolist()) != json.dumps(plain["losses"].tolist())
    assert differences(fast, plain) == []
