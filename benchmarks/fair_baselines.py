"""Compares `best` with EEGNet and ShallowFBCSPNet when all three get the same steps and the same augmentation.

python -m benchmarks.fair_baselines runs/results --chbmit=FOLDER_OR_STORE

The runs of `best` are shared with `benchmarks.results`. Finished runs are not made again.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

import eegjax
from benchmarks.results import SEEDS, TASKS
from eegjax.evaluation.resampling import compare
from eegjax.launch.devices import set_up_jax
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.samples import RunPredictions
from eegjax.reporting.table import Table

_LEARNING_RATES = {"eegnet": (3e-3, 1e-2, 3e-2, 1e-1), "shallow": (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)}
_KEYS_FROM_BEST = (
    *("train.steps", "train.weight_decay", "augment.gain_db", "augment.flip", "augment.channel_drop"),
    *("augment.noise", "augment.noise_share", "augment.min_snr_db", "augment.max_snr_db"),
)
# Seed 0 gives other folds than the seeds that are scored.
_ON_VALIDATION_DATA = {"split.validation_share": 0.25, "split.score_on": "validation", "split.max_folds": 2, "seed": 0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--chbmit", required=True)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    arguments = parser.parse_args()
    set_up_jax()

    tuning_rows = []
    rates = {}
    for model in _LEARNING_RATES:
        scores = _validation_scores(model, arguments.folder, arguments.chbmit)
        rates[model] = max(scores, key=lambda rate: scores[rate])
        tuning_rows += [[model, f"{rate:g}", f"{score:.1f}"] for rate, score in scores.items()]
    print(Table("On validation subjects", ["model", "learning rate", "balanced accuracy"], tuning_rows).markdown())

    rows = []
    for task in ("chbmit-subject", "chbmit-record"):
        keys = {**TASKS[task], "data.path": arguments.chbmit}
        best = [
            _run("best", {**keys, "seed": seed}, arguments.folder / f"best-{task}-{seed}") for seed in arguments.seeds
        ]
        for model, rate in rates.items():
            name = f"fair-{model}-{rate:g}-{task}"
            baseline = [
                _run_baseline(model, rate, {**keys, "seed": seed}, arguments.folder / f"{name}-{seed}")
                for seed in arguments.seeds
            ]
            rows.append([best[0].protocol, model, *paired_cells(best, baseline)])
    header = ["split", "baseline", "best", "the baseline", "difference", "95% interval"]
    print(Table(f"{best[0].metrics['data']}: balanced accuracy, in percent", header, rows).markdown())


def paired_cells(ours: list[RunReport], theirs: list[RunReport]) -> list[str]:
    """Returns both means over folds and seeds, and their difference with its interval."""
    settings = [[RunPredictions(run) for run in runs] for runs in (ours, theirs)]
    for one, other in zip(*settings, strict=True):
        if one.tested != other.tested:
            raise SystemExit(f"{one.run.path} and {other.run.path} were not scored on the same folds.")
    difference, low, high, _ = compare(*([each.sample() for each in seeds] for seeds in settings))
    means = [statistics.mean(run.metrics["headline"]["mean"] for run in runs) for runs in (ours, theirs)]
    return [*(f"{mean:.1f}" for mean in means), f"{difference:.1f}", f"{low:.1f} to {high:.1f}"]


def _validation_scores(model: str, folder: Path, chbmit: str) -> dict[float, float]:
    """Returns the score of each learning rate on subjects that are set aside from the training data."""
    keys = {**TASKS["chbmit-subject"], **_ON_VALIDATION_DATA, "data.path": chbmit}
    scores = {}
    for rate in _LEARNING_RATES[model]:
        run = _run_baseline(model, rate, keys, folder / f"tune-{model}-{rate:g}")
        scores[rate] = run.metrics["headline"]["mean"]
    return scores


def _run_baseline(model: str, rate: float, keys: dict[str, Any], path: Path) -> RunReport:
    best = eegjax.load_config("best", keys)
    as_for_best = {key: best[key] for key in _KEYS_FROM_BEST}
    return _run(f"baseline:{model}", {**keys, **as_for_best, "train.learning_rate": rate, "eval.events": False}, path)


def _run(config: str, keys: dict[str, Any], path: Path) -> RunReport:
    if not (path / "metrics.json").exists():
        eegjax.run(eegjax.load_config(config, keys), path)
    return RunReport.load(path)


if __name__ == "__main__":
    main()
