"""The scores of runs and sweeps as plain rows."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegjax.config.comparison import flatten
from eegjax.errors import UserError
from eegjax.evaluation.scores import MODEL, Score, select
from eegjax.files import to_json_types
from eegjax.reporting.comparison import Comparison
from eegjax.reporting.run_report import RunReport, setting_of
from eegjax.reporting.selection import Selection
from eegjax.run_folder import point_folders, selects


def results(*folders: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """Collects the scores of runs and sweeps, as rows for `pandas.DataFrame`.

    Args:
        *folders: Run folders and sweep folders.

    Returns:
        One dict for each run. It has the "run" name, the config keys on which the runs differ, the headline "score"
        with its "sd" and its interval from "low" to "high", the mean of every metric, and the "workdir". A run without
        a score has the reason under "failure". Event scores such as "event_f1" are means over subjects, and
        "event_f1_pooled" is that of all counts together. A sweep with `select` ends in the run "selected", which has
        each fold's point under "picks".

    Raises:
        UserError: If a folder holds neither a finished run nor a sweep.
    """
    found: list[tuple[str, Path, RunReport | str]] = []
    selected = []
    for path in (Path(folder).expanduser() for folder in folders):
        if (path / "sweep.json").exists():
            paths = point_folders(path)
            found += [(name, paths[name], run) for name, run in runs_of_sweep(path).items()]
            selected += [_selected_row(path)] if selects(path) else []
        else:
            found.append((path.resolve().name, path, RunReport.load(path)))
    configs = [flatten(run.config) for *_, run in found if isinstance(run, RunReport)]
    keys = [key for config in configs for key in config if not key.startswith("paper.")]
    named = {key for name, *_ in found for key in setting_of(name)}
    keys = [
        key for key in dict.fromkeys(keys) if key in named or any(c.get(key) != configs[0].get(key) for c in configs)
    ]
    return [{"run": name, **_row(run, keys), "workdir": str(path)} for name, path, run in found] + selected


def runs_of_sweep(path: Path) -> dict[str, RunReport | str]:
    """Returns each point's report, or the reason why it has none, by the point's name."""
    return {
        name: RunReport.load(folder) if (folder / "metrics.json").exists() else "it has not finished."
        for name, folder in point_folders(path).items()
    }


def comparison_of(path: Path, failures: Mapping[str, str] | None = None) -> Comparison:
    """Compares the points of a sweep. `failures` has the reason for each point that has just failed."""
    return Comparison({**runs_of_sweep(path), **(failures or {})}, picks=selects(path))


def _selected_row(path: Path) -> dict[str, Any]:
    row: dict[str, Any] = {"run": "selected", "workdir": str(path)}
    try:
        selection = Selection.of(runs_of_sweep(path))
    except UserError as error:
        return {**row, "score": None, "failure": str(error)}
    picks = [{"seed": pick.seed, "fold": pick.fold, "run": pick.point} for pick in selection.picks]
    return {**row, **_headline(selection.score), "picks": picks, "failure": selection.score.left_out or None}


def _headline(score: Score) -> dict[str, Any]:
    fields = {name: getattr(score, name) for name in ("data", "metric", "level", "sd", "low", "high")}
    return to_json_types({**fields, "score": score.value})


def _row(run: RunReport | str, keys: list[str]) -> dict[str, Any]:
    if isinstance(run, str):
        return {"score": None, "failure": run}
    config, failed = flatten(run.config), run.metrics["failed"]
    row = {**{key: config.get(key) for key in keys}, "data": run.metrics["data"], "score": None}
    if run.scored:
        headline = run.headline_score
        row.update(_headline(headline), paper=run.paper_score(headline.level, headline.metric))
        row.update(run.metrics.get("ranking", {}))
        row.update(run.scores["mean"])
        for score in select(run.built_in_scores, part="", model=MODEL, level=("event", "forecast")):
            suffix = "_pooled" if score.level == "event" and score.over == "pooled" else ""
            row[f"{score.level}_{score.metric}{suffix}"] = score.value
        if forecasts := run.metrics.get("forecasts"):
            row["forecast_random_sensitivity"] = forecasts["pooled"]["random_sensitivity"]
    return {**row, "failure": "; ".join(f"{fold}: {reason}" for fold, reason in failed.items()) or None}
