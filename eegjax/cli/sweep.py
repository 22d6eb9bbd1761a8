"""eegjax sweep"""

import argparse
import re

from eegjax.cli.console import FAILED, say, terminal
from eegjax.cli.devices import shows_report, where_to_work
from eegjax.cli.report import show_comparison
from eegjax.cli.run import SHARE_DONE, STOPPED
from eegjax.errors import UserError, counted
from eegjax.reporting.results import runs_of_sweep
from eegjax.runs.points import sweep_points
from eegjax.runs.slurm import Slurm


def main(arguments: argparse.Namespace) -> int:
    grid = dict(map(_axis, [*arguments.grid, *([f"seed={arguments.seeds}"] if arguments.seeds else [])]))
    where = where_to_work(arguments)
    with terminal() as progress:
        points = sweep_points(arguments.config, arguments.overrides, arguments.sweep, grid, progress)
        if arguments.dry_run:
            say("\n".join([*(point.name for point in points), counted(len(points), "point")]))
            return 0
        from eegjax.runs.claiming import fresh_folder
        from eegjax.runs.launching import have_ended, sweep_in

        workdir = arguments.workdir or fresh_folder(f"{points[0].config.name}-{arguments.sweep or 'sweep'}")
        say(f"{counted(len(points), 'point')} in {workdir}")
        try:
            failures = sweep_in(points, workdir, where, progress)
            if isinstance(where, Slurm) or not shows_report(arguments, where, workdir, progress):
                return FAILED if failures else 0
        except KeyboardInterrupt:
            raise KeyboardInterrupt(STOPPED.replace("the folder named above", str(workdir))) from None
    if not have_ended(points, workdir, failures):
        say(SHARE_DONE)
        return FAILED if failures else 0
    return show_comparison({**runs_of_sweep(workdir), **failures}, workdir)


def _axis(text: str) -> tuple[str, list[str]]:
    key, _, values = text.partition("=")
    # A comma inside brackets belongs to a list value.
    items = [item.strip() for item in re.findall(r"(?:\([^)]*\)|\[[^\]]*\]|[^,])+", values)]
    if not items:
        raise UserError(f"--grid {text} has no values. Write KEY=A,B,C.")
    return key.strip().removeprefix("config."), items
