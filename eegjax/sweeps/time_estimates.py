"""Estimates of how long runs will take on this machine, from a few timed steps of each model."""

import dataclasses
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
from eegjax.runs.plan import RunPlan, plan_in
from eegjax.runs.run import unfinished_folds
from eegjax.sweeps.points import Point
from eegjax.training.signal import is_worth_precomputing

_SECONDS_PER_RUN = 8.0  # for compiling, testing and the report
_SECONDS_PER_FOLD = 0.5
_FEWEST_TIMED = 200  # A run with fewer steps takes no longer than timing it would.
_STEPS_IN_CALL = 256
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
            plan = plan_in(folder, point.config, progress)
        folds, pipeline = unfinished_folds(plan, folder), plan.spec.pipeline
        steps = sum(plan.schedule.total_steps(len(plan.task.windows_of(fold.train))) for fold in folds)
        model = (repr(point.config.model), pipeline.feature_shape, plan.spec.batch_size)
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
    """Returns the seconds that one training step takes on random signal."""
    pipeline = plan.spec.pipeline
    precomputed = is_worth_precomputing(plan.task, pipeline, augmented=bool(plan.spec.augmentations))
    spec = dataclasses.replace(plan.spec, precomputed=precomputed)
    signal = np.random.default_rng(0).normal(size=spec.window_shape).astype(np.float32)
    state = jax.jit(spec.init)(jax.random.PRNGKey(0), np.float32(0), np.float32(1), np.float32(1e-3))
    run = jax.jit(spec.run)
    inputs = spec.example_inputs(_STEPS_IN_CALL)
    # The first call only compiles. Later calls take more steps, until one lasts long enough to time.
    for active in (0, 2, 16, _STEPS_IN_CALL):
        started = time.perf_counter()
        jax.block_until_ready(run(state, signal, inputs._replace(active=inputs.step < active)))
        seconds = time.perf_counter() - started
        if active and seconds > _LEAST_SECONDS:
            break
    return seconds / active
