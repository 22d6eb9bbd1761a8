import pytest
from absl import flags
from ml_collections import FrozenConfigDict, config_flags

import eegjax
from eegjax import UserError
from eegjax.cli.arguments import parse
from eegjax.config.comparison import flatten
from eegjax.config.validation import resolve

LOCKED = """
import eegjax

def get_config():
    config = eegjax.load_config("birjandtalab_mlp")
    config.model.sizes = (1, 2)
    config.model.widths = [1, 2]
    return config.lock()
"""


def ours(*words, config="birjandtalab_mlp"):
    arguments = parse(["run", f"--config={config}", *words])
    return eegjax.load_config(arguments.config, arguments.overrides)


@pytest.mark.parametrize(
    "words",
    [
        ["--noconfig.split.per_subject", "--config.train.final"],
        ["--config.train.final=true", "--config.eval.events=f", "--noconfig.train.final"],
        ["--config.train.steps", "7", "-config.train.learning_rate=1e-2", "--config.eval.snr_db", "-5"],
        ["--config.eval.baselines=('knn', 'svm')", "--config.data.channels=('C3-P3',)", "--config.augment.noise=()"],
        ["--config.model.sizes=(3, (4, 5))", "--config.eval.baselines=knn"],
        ["--config.model.widths[1]=9"],
        ["--config.train.optimizer=optax.lion", "--config.name=12"],
        ["--config.seed=1", "--flagfile={folder}/outer.flags", "--config.train.steps=9"],
    ],
)
def test_flags_mean_what_they_mean_to_config_flags(tmp_path, words):
    (tmp_path / "config.py").write_text(LOCKED)
    (tmp_path / "inner.flags").write_text("--config.train.steps=5\n--noconfig.eval.events\n")
    (tmp_path / "outer.flags").write_text(f"# A comment\n\n--config.seed=2\n--flagfile={tmp_path}/inner.flags\n")
    argv = ["run", f"--config={tmp_path}/config.py", *(word.format(folder=tmp_path) for word in words)]
    values = flags.FlagValues()
    config_flags.DEFINE_config_file(
        "config", flag_values=values, sys_argv=flags.FlagValues().read_flags_from_files(argv)
    )
    values(argv)
    config = ours(*argv[2:], config=tmp_path / "config.py")
    assert config.is_locked
    assert flatten(resolve(config)) == flatten(resolve(values.config))


def test_a_flag_file_from_windows(tmp_path):
    (tmp_path / "a.flags").write_bytes("\ufeff# comment\r\n--config.seed=2\r\n".encode())
    assert ours(f"--flagfile={tmp_path}/a.flags").seed == 2


@pytest.mark.parametrize(
    "key", ["name", "data.path", "train.steps", "model.width", "model.unheard_of", "data.channels"]
)
def test_a_flag_without_its_value_is_an_error(key):
    for words in ([f"--config.{key}"], [f"--config.{key}", "--workdir=x"], [f"--noconfig.{key}"]):
        with pytest.raises(UserError, match=f"{key} needs a value"):
            ours(*words)


def test_a_switch_of_the_model_needs_no_value():
    assert ours("--noconfig.model.peepholes", config="hussein_lstm").model.peepholes is False


def test_locked_and_frozen_configs_are_derived_like_others():
    config = eegjax.load_config("ullah_p1dcnn")
    assert resolve(FrozenConfigDict(config)).model.dropout == resolve(config.lock()).model.dropout == 0.5


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("train.lr", "train.learning_rate"),
        ("learning_rate", "train.learning_rate"),
        ("train.batchsize", "train.batch_size"),
        ("training.epochs", "train.epochs"),
        ("train.folds", "split.folds"),
        ("augment.filp", "augment.flip"),
        ("train.num_steps", "train.steps"),
        ("train.momentum", None),
        ("data.colour", None),
    ],
)
def test_a_suggestion_is_a_likely_key_or_none(typed, meant):
    with pytest.raises(UserError) as error:
        ours(f"--config.{typed}=1")
    assert f"Did you mean {meant}?" in str(error.value) if meant else "Did you mean" not in str(error.value)


def test_messages_break_between_words_at_the_terminals_width(command, monkeypatch):
    whole = command("run", "--config=ullah_p1dcnn")[2]
    monkeypatch.setenv("COLUMNS", "80")
    wrapped = command("run", "--config=ullah_p1dcnn")[2]
    assert wrapped.split() == whole.split()
    assert all(len(line) <= 80 or len(line.split()) == 1 for line in wrapped.splitlines())
    assert len(whole) > 200
