"""eegjax report"""

import argparse
from collections.abc import Mapping
from pathlib import Path

from eegjax.cli.console import FAILED, say, show
from eegjax.cli.run import show_run
from eegjax.errors import UserError
from eegjax.reporting.comparison import at_chance
from eegjax.reporting.run_tables import Run
from eegjax.runs.sweep import point_folders


def main(arguments: argparse.Namespace) -> int:
    from eegjax.reporting.page import write_report

    paths: list[Path] = arguments.runs
    alone = paths[0] if len(paths) == 1 else None
    out = arguments.out or alone or Path("comparison")
    if out != alone and any((out / name).exists() for name in ("config.json", "sweep.json")):
        raise UserError(f"{out} is a run or sweep folder with a report of its own. Choose another --out.")
    if alone and not (alone / "sweep.json").exists():
        return show_run(alone, write_report(alone, out))
    runs: dict[str, Run | str] = {}
    for path in paths:
        name = path.resolve().name if len({each.resolve().name for each in paths}) == len(paths) else str(path)
        if (path / "sweep.json").exists():
            runs.update({point if alone else f"{name}: {point}": run for point, run in runs_of_sweep(path).items()})
        else:
            runs[name] = Run.load(path)
    return compare(runs, out)


def runs_of_sweep(path: Path) -> dict[str, Run | str]:
    return {
        name: Run.load(folder) if (folder / "metrics.json").exists() else "it has not finished."
        for name, folder in point_folders(path).items()
    }


def compare(runs: Mapping[str, Run | str], out: Path) -> int:
    from eegjax.reporting.page import write_comparison

    table = write_comparison(runs, out)
    # A column that is the same in every row goes into the title, to fit a terminal.
    same = [column for column in (1, 2, 3) if len({row[column] for row in table.rows}) == 1]
    header, *rows = ([cell for i, cell in enumerate(row) if i not in same] for row in (table.header, *table.rows))
    show(table._replace(title="; ".join([table.title, *(table.rows[0][i] for i in same)]), header=header, rows=rows))
    say(f"\nReport: {out / 'report.html'}, with comparison.csv, .md and .tex beside it")
    sound = (
        isinstance(run, Run)
        and not run.metrics["failed"]
        and (not run.config["data"]["shuffle_labels"] or at_chance(run))
        for run in runs.values()
    )
    return 0 if all(sound) else FAILED
