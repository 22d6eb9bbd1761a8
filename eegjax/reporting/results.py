"""The scores of runs and sweeps as plain rows."""

import os
import re
from pathlib import Path
from typing import Any

from eegjax.config.comparison import flatten
from eegjax.reporting.run_tables import RunReport
from eegjax.run_folder import point_folders


def results(*folders: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """Collects the scores of runs and sweeps, as rows for `pandas.DataFrame`.

    Args:
        *folders: Run folders and sweep folders.

    Returns:
        One dict for each run. It has the "run" name, the config keys on which the runs differ, the headline "score"
        with its "sd" and its interval from "low" to "high", the mean of every metric, and the "workdir". A run without
        a score has the reason under "failure".

    Raises:
        UserError: If a folder holds neither a finished run nor a sweep.
    """
    found: list[tuple[str, Path, RunReport | str]] = []
    for path in (Path(folder).expanduser() for folder in folders):
        if (path / "sweep.json").exists():
            paths = point_folders(path)
            found += [(name, paths[name], run) for name, run in runs_of_sweep(path).items()]
        else:
            found.append((path.resolve().name, path, RunReport.load(path)))
    configs = [flatten(run.config) for *_, run in found if isinstance(run, RunReport)]
    keys = [key for config in configs for key in config if not key.startswith("paper.")]
    named = {key for name, *_ in found for key in setting_of(name)}
    keys = [
        key for key in dict.fromkeys(keys) if key in named or any(c.get(key) != configs[0].get(key) for c in configs)
    ]
    return [{"run": name, **_row(run, keys), "workdir": str(path)} for name, path, run in found]


def runs_of_sweep(path: Path) -> dict[str, RunReport | str]:
    """Returns each point's report, or the reason why it has none, by the point's name."""
    return {
        name: RunReport.load(folder) if (folder / "metrics.json").exists() else "it has not finished."
        for name, folder in point_folders(path).items()
    }


def setting_of(name: str) -> dict[str, str]:
    """Parses the name of a sweep's point into its keys and values."""
    first, *words = re.split(r"(?:^|, )(seed|\w+\.[\w.\[\]]+)=", name)
    return {} if first else dict(zip(words[::2], words[1::2]))


def _row(run: RunReport | str, keys: list[str]) -> dict[str, Any]:
    if isinstance(run, str):
        return {"score": None, "failure": run}
    config, failed = flatten(run.config), run.metrics["failed"]
    row = {**{key: config.get(key) for key in keys}, "data": run.metrics["data"], "score": None}
    if run.scored:
        headline = run.metrics["headline"]
        row.update(metric=headline["metric"], level=headline["level"], score=headline["mean"], sd=headline["sd"])
        row.update(
            zip(("low", "high"), headline["interval"]), paper=run.paper_score(headline["level"], headline["metric"])
        )
        row.update(run.metrics.get("ranking", {}))
        row.update(run.scores["mean"])
        if events := run.metrics.get("events"):
            row.update({f"event_{metric}": events["pooled"][metric] for metric in events["mean"]})
        if forecasts := run.metrics.get("forecasts"):
            row.update({f"forecast_{name}": value for name, value in forecasts["pooled"].items()})
    return {**row, "failure": "; ".join(f"{fold}: {reason}" for fold, reason in failed.items()) or None}
