"""Every public name has a docstring that explains its arguments, and a signature that a type checker can see."""

import inspect
import re
import subprocess
import sys

import pytest

import eegjax
from eegjax import models, preprocessing, training
from eegjax.detection.detector import Detector
from eegjax.detection.stream import Stream

PUBLIC = {
    name: getattr(module, name)
    for module in (eegjax, models, preprocessing, training)
    for name in module.__all__
    if callable(getattr(module, name)) and name not in ("UserError", "DataWarning")
}
METHODS = [
    *(getattr(Detector, name) for name in ("detect", "stream", "predict", "apply", "activations")),
    *(getattr(eegjax.Classifier, name) for name in ("fit", "predict", "predict_proba")),
    *(Stream.push, eegjax.Recording.from_mne),
]


@pytest.mark.parametrize("target", [*PUBLIC.values(), *METHODS], ids=lambda target: target.__qualname__)
def test_every_argument_is_documented(target):
    arguments = set(inspect.signature(target).parameters) - {"self", "parent", "name"}
    assert [argument for argument in arguments if not re.search(rf"[ *]{argument}:", inspect.getdoc(target))] == []


def test_importing_eegjax_does_not_import_jax():
    subprocess.run([sys.executable, "-c", "import sys, eegjax; assert 'jax' not in sys.modules"], check=True)


@pytest.mark.slow
def test_mypy_sees_the_real_signatures(pytestconfig):
    program = "import eegjax\neegjax.run(eegjax.load_config('best'), workdri='runs')"
    words = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file=",
        "--follow-imports=silent",
        "--no-site-packages",
        "-c",
        program,
    ]
    checked = subprocess.run(words, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert 'Unexpected keyword argument "workdri" for "run"' in checked.stdout
