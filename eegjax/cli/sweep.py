"""eegjax sweep"""

import argparse
import re

from eegjax.cli.console import FAILED, complain, say, terminal
from eegjax.cli.devices import join_hosts, set_up_jax
from eegjax.cli.report import compare, runs_of_sweep
from eegjax.cli.run import STOPPED
from eegjax.errors import UserError, counted
from eegjax.runs.sweep import run_sweep, sweep_points


def main(arguments: argparse.Namespace) -> int:
    grid = dict(map(_axis, [*arguments.grid, *([f"seed={arguments.seeds}"] if arguments.seeds else [])]))
    set_up_jax(arguments.cpu_devices)
    hosts = None if arguments.dry_run else join_hosts(arguments)
    with terminal() as progress:
        points = sweep_points(arguments.config, arguments.overrides, arguments.sweep, grid, progress)
        if hosts is None:
            say("\n".join([*(point.name for point in points), counted(len(points), "point")]))
            return 0
        from eegjax.runs.claiming import fresh_folder
        from eegjax.runs.hosts import HostLostError

        workdir = arguments.workdir or fresh_folder(f"{points[0].config.name}-{arguments.sweep or 'sweep'}")
        say(f"{counted(len(points), 'point')} in {workdir}")
        try:
            failures = run_sweep(points, workdir, hosts, progress)
        except HostLostError as error:
            return complain(str(error), FAILED)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(STOPPED.replace("the folder named above", str(workdir))) from None
    if hosts.index:
        return FAILED if failures else 0
    return compare({**runs_of_sweep(workdir), **failures}, workdir)


def _axis(text: str) -> tuple[str, list[str]]:
    key, _, values = text.partition("=")
    # A comma inside brackets belongs to a list value.
    items = [item.strip() for item in re.findall(r"(?:\([^)]*\)|\[[^\]]*\]|[^,])+", values)]
    if not items:
        raise UserError(f"--grid {text} has no values. Write KEY=A,B,C.")
    return key.strip().removeprefix("config."), items
