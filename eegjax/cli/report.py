"""The `eegjax report` command."""

import argparse
from pathlib import Path

from eegjax.cli.console import FAILED, say, show
from eegjax.cli.run import show_run
from eegjax.errors import UserError
from eegjax.launch.devices import set_up_jax
from eegjax.reporting.audit import at_chance
from eegjax.reporting.comparison import Comparison
from eegjax.reporting.results import runs_of_sweep
from eegjax.reporting.run_report import RunReport
from eegjax.run_folder import REPRODUCTION_MARKER, selects


def main(arguments: argparse.Namespace) -> int:
    from eegjax.reporting.page import write_comparison, write_report

    paths: list[Path] = arguments.runs
    only_path = paths[0] if len(paths) == 1 else None
    out = arguments.out or only_path or Path("comparison")
    if out != only_path and any((out / name).exists() for name in ("config.json", "sweep.json")):
        raise UserError(f"{out} is a run or sweep folder with a report of its own. Choose another --out.")
    if only_path and (only_path / REPRODUCTION_MARKER).exists():
        set_up_jax()
        from eegjax.sweeps.reproduction_page import write_page

        say(f"Report: {write_page(only_path, out=out)}")
        return 0
    if only_path and not (only_path / "sweep.json").exists():
        return show_run(only_path, write_report(only_path, out))
    runs: dict[str, RunReport | str] = {}
    for path in paths:
        name = path.resolve().name if len({each.resolve().name for each in paths}) == len(paths) else str(path)
        if (path / "sweep.json").exists():
            runs.update({point if only_path else f"{name}: {point}": run for point, run in runs_of_sweep(path).items()})
        else:
            runs[name] = RunReport.load(path)
    comparison = Comparison(runs, picks=bool(only_path and selects(only_path)))
    write_comparison(comparison, out)
    return show_comparison(comparison, out)


def show_comparison(comparison: Comparison, out: Path) -> int:
    for table in comparison.tables:
        show(table.compact())
    say(f"\n{comparison.headline()}".rstrip())
    say(f"Report: {out / 'report.html'}, with its tables as .csv, .md and .tex beside it")
    return 0 if all(map(_has_succeeded, comparison.runs.values())) and not comparison.selection_failure else FAILED


def _has_succeeded(run: RunReport | str) -> bool:
    """Returns False if a fold failed, or if a run with shuffled labels did not score at chance."""
    if isinstance(run, str) or run.metrics["failed"]:
        return False
    return at_chance(run) if run.config["data"]["shuffle_labels"] else True
