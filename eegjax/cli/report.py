"""eegjax report"""

import argparse
from collections.abc import Mapping
from pathlib import Path

from eegjax.cli.console import FAILED, say, show
from eegjax.cli.run import show_run
from eegjax.errors import UserError
from eegjax.reporting.comparison import at_chance, comparison_table
from eegjax.reporting.results import runs_of_sweep
from eegjax.reporting.run_tables import Run
from eegjax.reporting.settings import Settings
from eegjax.reproducing import MARKER
from eegjax.runs.devices import set_up_jax


def main(arguments: argparse.Namespace) -> int:
    from eegjax.reporting.page import write_comparison, write_report

    paths: list[Path] = arguments.runs
    alone = paths[0] if len(paths) == 1 else None
    out = arguments.out or alone or Path("comparison")
    if out != alone and any((out / name).exists() for name in ("config.json", "sweep.json")):
        raise UserError(f"{out} is a run or sweep folder with a report of its own. Choose another --out.")
    if alone and (alone / MARKER).exists():
        set_up_jax()
        from eegjax.reproducing.page import write_page

        say(f"Report: {write_page(alone, out=out)}")
        return 0
    if alone and not (alone / "sweep.json").exists():
        return show_run(alone, write_report(alone, out))
    runs: dict[str, Run | str] = {}
    for path in paths:
        name = path.resolve().name if len({each.resolve().name for each in paths}) == len(paths) else str(path)
        if (path / "sweep.json").exists():
            runs.update({point if alone else f"{name}: {point}": run for point, run in runs_of_sweep(path).items()})
        else:
            runs[name] = Run.load(path)
    write_comparison(runs, out)
    return show_comparison(runs, out)


def show_comparison(runs: Mapping[str, Run | str], out: Path) -> int:
    table = comparison_table(runs)
    # A column that is the same in every row goes into the title, to fit a terminal.
    same = [column for column in (1, 2, 3) if len({row[column] for row in table.rows}) == 1]
    header, *rows = ([cell for i, cell in enumerate(row) if i not in same] for row in (table.header, *table.rows))
    show(table._replace(title="; ".join([table.title, *(table.rows[0][i] for i in same)]), header=header, rows=rows))
    for further in Settings(runs).tables().values():
        show(further)
    say(f"\nReport: {out / 'report.html'}, with its tables as .csv, .md and .tex beside it")
    sound = (
        isinstance(run, Run)
        and not run.metrics["failed"]
        and (not run.config["data"]["shuffle_labels"] or at_chance(run))
        for run in runs.values()
    )
    return 0 if all(sound) else FAILED
