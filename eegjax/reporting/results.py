"""The scores of runs and sweeps as plain rows."""

import os
import re
from pathlib import Path
from typing import Any

from eegjax.config.comparing import flatten
from eegjax.reporting.run_tables import Run
from eegjax.run_folder import point_folders


def results(*folders: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """A row for each run in these run and sweep folders, for `pandas.DataFrame`.

    It has the run's name, the keys on which the runs differ, the headline `score` with its spread, and the mean
    of every metric. A run without a score has the reason under `failure`.
    """
    found: list[tuple[str, Path, Run | str]] = []
    for path in (Path(folder).expanduser() for folder in folders):
        if (path / "sweep.json").exists():
            paths = point_folders(path)
            found += [(name, paths[name], run) for name, run in runs_of_sweep(path).items()]
        else:
            found.append((path.resolve().name, path, Run.load(path)))
    configs = [flatten(run.config) for *_, run in found if isinstance(run, Run)]
    keys = [key for config in configs for key in config if not key.startswith("paper.")]
    named = {key for name, *_ in found for key in setting_of(name)}
    keys = [
        key for key in dict.fromkeys(keys) if key in named or any(c.get(key) != configs[0].get(key) for c in configs)
    ]
    return [{"run": name, **_row(run, keys), "workdir": str(path)} for name, path, run in found]


def runs_of_sweep(path: Path) -> dict[str, Run | str]:
    return {
        name: Run.load(folder) if (folder / "metrics.json").exists() else "it has not finished."
        for name, folder in point_folders(path).items()
    }


def setting_of(name: str) -> dict[str, str]:
    """The keys and values in the name of a sweep's point."""
    first, *words = re.split(r"(?:^|, )(seed|\w+\.[\w.\[\]]+)=", name)
    return {} if first else dict(zip(words[::2], words[1::2]))


def _row(run: Run | str, keys: list[str]) -> dict[str, Any]:
    if isinstance(run, str):
        return {"score": None, "failure": run}
    config, failed = flatten(run.config), run.metrics["failed"]
    row = {**{key: config.get(key) for key in keys}, "data": run.metrics["data"], "score": None}
    if run.scored:
        best = run.metrics["headline"]
        row.update(metric=best["metric"], level=best["level"], score=best["mean"], sd=best["sd"])
        row.update(zip(("low", "high"), best["interval"]), paper=run.paper_score(best["level"], best["metric"]))
        row = {**row, **run.scores["mean"], **run.metrics.get("ranking", {})}
        if events := run.metrics.get("events"):
            row.update({f"event_{metric}": events["pooled"][metric] for metric in events["mean"]})
    return {**row, "failure": "; ".join(f"{fold}: {reason}" for fold, reason in failed.items()) or None}
