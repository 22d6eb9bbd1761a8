"""How long runs will take here, from a few timed steps of each model."""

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
from eegjax.runs.points import Point
from eegjax.runs.run import open_folds
from eegjax.training.inputs import is_worth_precomputing
from eegjax.training.step import Plan

_SECONDS_A_RUN = 8.0  # compiling, testing and the report
_SECONDS_A_FOLD = 0.5
_FEWEST_TIMED = 200  # steps in a run; fewer take no longer than timing them would
_STEPS_IN_CALL = 256
_LEAST_SECONDS = 0.1


def seconds_needed(points: Sequence[Point], workdir: Path, progress: Progress) -> dict[str, float]:
    """For each point, by name. Planning them also shows any mistake before the first one trains."""
    paces: dict[Any, float] = {}
    needed, devices = {}, jax.local_device_count()
    for done, point in enumerate(points):
        progress.update("Timing", done, len(points))
        folder = RunFolder(workdir / point.folder)
        if (folder.path / "metrics.json").exists():
            needed[point.name] = 0.0
            continue
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            plan = plan_in(folder, point.config, progress)
        folds, pipeline = open_folds(plan, folder), plan.program.pipeline
        steps = sum(plan.schedule.total_steps(len(plan.task.windows_of(fold.train))) for fold in folds)
        model = (repr(point.config.model), pipeline.feature_shape, plan.program.batch_size)
        if steps >= _FEWEST_TIMED and model not in paces:
            paces[model] = _seconds_a_step(plan)
        training = steps * paces.get(model, 0) / min(devices, max(1, len(folds)))
        needed[point.name] = _SECONDS_A_RUN + _SECONDS_A_FOLD * len(folds) + training
    progress.update("Timing", len(points), len(points))
    return needed


def in_words(seconds: float) -> str:
    unit, size = ("days", 86_400) if seconds > 172_800 else ("hours", 3600) if seconds > 7200 else ("min", 60)
    return f"{math.ceil(seconds / size)} {unit}"


def _seconds_a_step(plan: RunPlan) -> float:
    pipeline = plan.program.pipeline
    precomputed = is_worth_precomputing(plan.task, pipeline, augmented=bool(plan.program.augmentations))
    program = dataclasses.replace(plan.program, precomputed=precomputed)
    shape = pipeline.feature_shape if precomputed else (pipeline.length, pipeline.channels)
    signal = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    state, run = jax.jit(program.first_state)(jax.random.PRNGKey(0), 0.0, 1.0, 1e-3), jax.jit(program.run)
    rows, ones = np.zeros((_STEPS_IN_CALL, program.batch_size), np.int32), np.ones(_STEPS_IN_CALL, np.float32)
    shares = np.full((_STEPS_IN_CALL, pipeline.num_classes), 1 / pipeline.num_classes, np.float32)
    steps = np.arange(_STEPS_IN_CALL, dtype=np.int32)
    for active in (0, 2, 16, _STEPS_IN_CALL):
        started = time.perf_counter()
        jax.block_until_ready(run(state, signal, Plan(steps, rows, rows, 0 * ones, steps < active, ones, shares, rows)))
        if (seconds := time.perf_counter() - started) > _LEAST_SECONDS and active:
            break
    return seconds / active
