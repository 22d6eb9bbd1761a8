"""The `eegjax sweep` command."""

import argparse
import re

from eegjax.cli.console import FAILED, say, terminal
from eegjax.cli.placement import shows_report, where_to_work
from eegjax.cli.report import show_comparison
from eegjax.cli.run import SHARD_DONE, STOPPED
from eegjax.errors import UserError, count_of
from eegjax.launch.slurm import Slurm
from eegjax.reporting.results import comparison_of
from eegjax.sweeps.points import sweep_points


def main(arguments: argparse.Namespace) -> int:
    axes = [_axis(text) for text in arguments.grid]
    if arguments.seeds:
        axes.append(_axis(f"seed={arguments.seeds}"))
    grid = dict(axes)
    if len(grid) < len(axes):
        raise UserError("The grid has a key twice. List all of a key's values in one flag: --grid KEY=A,B,C.")
    where = where_to_work(arguments)
    with terminal() as progress:
        points = sweep_points(
            arguments.config, arguments.overrides, arguments.sweep, grid, progress, select=arguments.select
        )
        if arguments.dry_run:
            say("\n".join([*(point.name for point in points), count_of(len(points), "point")]))
            return 0
        from eegjax.runs.workdir import new_workdir
        from eegjax.sweeps.launching import have_ended, start_sweep

        workdir = arguments.workdir or new_workdir(f"{points[0].config.name}-{arguments.sweep or 'sweep'}")
        say(f"{count_of(len(points), 'point')} in {workdir}")
        try:
            failures = start_sweep(points, workdir, where, progress, select=arguments.select)
            if isinstance(where, Slurm) or not shows_report(arguments, where, workdir, progress):
                return FAILED if failures else 0
        except KeyboardInterrupt:
            raise KeyboardInterrupt(STOPPED.replace("the folder named above", str(workdir))) from None
    if not have_ended(points, workdir, failures):
        say(SHARD_DONE)
        return FAILED if failures else 0
    return show_comparison(comparison_of(workdir, failures), workdir)


def _axis(text: str) -> tuple[str, list[str]]:
    key, _, values = text.partition("=")
    # A comma inside brackets belongs to a list value.
    items = [item.strip() for item in re.findall(r"(?:\([^)]*\)|\[[^\]]*\]|[^,])+", values)]
    if not items:
        raise UserError(f"--grid {text} has no values. Write KEY=A,B,C.")
    return key.strip().removeprefix("config."), items
