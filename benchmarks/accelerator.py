"""Checks the results of a GPU or TPU against the CPU's, and times it, on SIMULATED data.

python -m benchmarks.accelerator [--configs=ullah_p1dcnn,best] [--folds=16]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import eegjax
from eegjax.reporting.table import Table

_CONFIGS = "ullah_p1dcnn,hussein_lstm,talathi_gru,birjandtalab_mlp,abdelhameed_sdcae,best,baseline:eegnet"
_STEPS = 20
_STEPS_IN_CALL = 10
# The comparison uses plain SGD at a low rate, because Adam turns the rounding of a tiny gradient into a whole step.
_KEYS = {"train.optimizer": "sgd", "train.learning_rate": 1e-3, "train.steps": _STEPS, "train.schedule": "constant"}
_SETTINGS: dict[str, dict[str, Any]] = {
    "one a device": {"train.folds_per_device": 1},
    "packed": {},
    "packed, bfloat16": {"train.precision": "bfloat16"},
}
_TOLERANCES = {"one a device": 0.01, "packed": 0.01, "packed, bfloat16": 0.05}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--configs", default=_CONFIGS)
    parser.add_argument("--folds", type=int, default=16)
    arguments = parser.parse_args()
    rows = []
    agree = True
    for config in arguments.configs.split(","):
        reference = _in_process(config, "one a device", arguments.folds, {"JAX_PLATFORMS": "cpu"})
        for setting, tolerance in _TOLERANCES.items():
            found = _in_process(config, setting, arguments.folds, {})
            difference = float(np.max(np.abs(np.array(found["losses"]) / reference["losses"] - 1)))
            agree &= difference <= tolerance
            verdict = f"{difference:.0e}" if difference <= tolerance else f"{difference:.0e} DIFFERS"
            speed = found["steps_per_second"]
            speed_up = speed / reference["steps_per_second"]
            rows.append([config, setting, verdict, f"{speed:,.0f}", f"{speed_up:.1f}×"])
    header = ["config", "folds", "losses against the CPU's", "steps a second", "against the CPU"]
    print(Table(f"{arguments.folds} folds on {found['device']}, SIMULATED data", header, rows).markdown())
    if found["device"] == "cpu":
        print("JAX sees no accelerator, so this compared the CPU with itself.")
    if not agree:
        raise SystemExit("Results differ by more than rounding explains.")


def _in_process(config: str, setting: str, folds: int, variables: dict[str, str]) -> dict[str, Any]:
    words = [sys.executable, "-m", "benchmarks.accelerator", "--train", config, setting, str(folds)]
    done = subprocess.run(words, env={**os.environ, **variables}, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def train(config: str, setting: str, folds: int) -> dict[str, Any]:
    """Returns the losses of a short run, and the speed of its steps without the time to start and compile."""
    from eegjax.launch.devices import set_up_jax

    set_up_jax()
    import jax

    from eegjax.data.datasets import simulator
    from eegjax.data.store import save_store
    from eegjax.runs.plan import make_plan

    with tempfile.TemporaryDirectory() as folder:
        save_store(Path(folder, "bonn.h5"), simulator.simulated_bonn(records=max(folds, 8)))
        data = {"data.path": Path(folder, "bonn.h5"), "split.per_subject": False, "split.folds": folds}
        keys = {**data, **_KEYS, "train.steps_per_call": _STEPS_IN_CALL, **_SETTINGS[setting]}
        plan = make_plan(eegjax.load_config(config, keys))
        entries: list[dict[str, Any]] = []
        eegjax.fit(plan.learner, plan.folds, _STEPS, callback=entries.append, progress=False, **plan.fit_arguments)
        times = []
        for steps in (_STEPS, 6 * _STEPS):
            started = time.perf_counter()
            eegjax.fit(plan.learner, plan.folds, steps, progress=False, **plan.fit_arguments)
            times.append(time.perf_counter() - started)
    losses = [entry["loss"] for entry in sorted(entries, key=lambda entry: (entry["fold"], entry["step"]))]
    extra_steps = 5 * _STEPS * folds
    extra_seconds = max(times[1] - times[0], 1e-3)
    return {"losses": losses, "steps_per_second": extra_steps / extra_seconds, "device": jax.devices()[0].device_kind}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--train"]:
        print(json.dumps(train(sys.argv[2], sys.argv[3], int(sys.argv[4]))))
    else:
        main()
