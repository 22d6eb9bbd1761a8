"""Estimates of how long runs will take on this machine, from a few timed steps of each model."""

import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.errors import DataWarning
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs.plan import RunPlan, make_plan
from eegjax.runs.run import discard_damaged_files, unfinished_folds
from eegjax.sweeps.points import Point
from eegjax.training.fit import fit

_SECONDS_PER_RUN = 8.0  # for compiling, testing and the report
_SECONDS_PER_FOLD = 0.5
_FEWEST_TIMED = 200  # A run with fewer steps takes no longer than timing it would.
_STEPS_IN_CALL = 16
_WINDOWS_TIMED = 256
_LEAST_SECONDS = 0.1


def seconds_needed(points: Sequence[Point], workdir: Path, progress: Progress) -> dict[str, float]:
    """Returns the estimate for each point, by name. Planning the points also reveals mistakes before any trains."""
    seconds_per_step: dict[Any, float] = {}
    needed, devices = {}, jax.local_device_count()
    for done, point in enumerate(points):
        progress.update("Timing", done, len(points))
        folder = RunFolder(workdir / point.folder)
        if (folder.path / "metrics.json").exists():
            needed[point.name] = 0.0
            continue
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            plan = make_plan(point.config, progress, folder)
        discard_damaged_files(folder, plan.folds)
        folds = unfinished_folds(plan, folder)
        steps = sum(plan.steps(fold) for fold in folds)
        model = (repr(point.config.model), plan.spec and plan.spec.pipeline.feature_shape, plan.config.train.batch_size)
        if steps >= _FEWEST_TIMED and model not in seconds_per_step:
            seconds_per_step[model] = _time_one_step(plan)
        training = steps * seconds_per_step.get(model, 0) / min(devices, max(1, len(folds)))
        needed[point.name] = _SECONDS_PER_RUN + _SECONDS_PER_FOLD * len(folds) + training
    progress.update("Timing", len(points), len(points))
    return needed


def in_words(seconds: float) -> str:
    """Rounds a duration up to whole minutes, hours or days."""
    unit, size = ("days", 86_400) if seconds > 172_800 else ("hours", 3600) if seconds > 7200 else ("min", 60)
    return f"{math.ceil(seconds / size)} {unit}"


def _time_one_step(plan: RunPlan) -> float:
    """Returns the seconds that one training step takes."""
    seconds = _time_one_call(plan, _STEPS_IN_CALL)
    if seconds > _LEAST_SECONDS / 2:
        return seconds / _STEPS_IN_CALL
    # Most of so short a call is its overhead, which the run's longer calls share among more steps.
    steps = plan.config.train.steps_per_call
    return _time_one_call(plan, steps) / steps


def _time_one_call(plan: RunPlan, steps: int) -> float:
    """Returns the seconds of the quickest of a few calls, on a sample of the first fold's windows."""
    train = plan.folds[0].train
    sample = train.take(np.linspace(0, len(train) - 1, _WINDOWS_TIMED).astype(int))
    times: list[float] = []

    def stop_once_timed(entry: dict[str, Any]) -> str | None:
        # The first call includes compiling, so the clock starts at its end.
        times.append(time.perf_counter())
        return "stop" if times[-1] - times[0] > _LEAST_SECONDS else None

    with warnings.catch_warnings(action="ignore", category=DataWarning):
        fit(
            plan.learner._replace(validate=None, finish=None),
            [sample],
            steps=4 * steps,
            batch_size=plan.config.train.batch_size,
            steps_per_call=steps,
            callback=stop_once_timed,
            progress=False,
        )
    return float(np.min(np.diff(times))) if len(times) > 1 else 0.0
