"""eegjax run"""

import argparse
from pathlib import Path

from eegjax.cli.console import FAILED, say, show, terminal
from eegjax.cli.devices import shows_report, where_to_work
from eegjax.config.checking import resolve
from eegjax.errors import DataUnavailableError
from eegjax.reporting.run_tables import Run
from eegjax.runs.points import Point, point_of
from eegjax.runs.slurm import Slurm

STOPPED = "Stopped. To go on from here, run the same command with --workdir set to the folder named above."
SHARE_DONE = "This share is done. The last to end writes the report."


def main(arguments: argparse.Namespace) -> int:
    where = where_to_work(arguments)
    point = point_of("run", "", arguments.config, arguments.overrides)
    resolve(point.config)
    from eegjax.runs.launching import is_finished, launch_run
    from eegjax.runs.run import run_in

    def start(point: Point) -> Path:
        if isinstance(where, Slurm):
            return launch_run(point, arguments.workdir, where, progress)[0]
        return run_in(point.config, arguments.workdir, where, progress).path

    with terminal() as progress:
        try:
            try:
                path = start(point)
            except DataUnavailableError as error:
                if not arguments.or_simulate:
                    raise
                say(f"{error}\n\nRunning the same experiment on SIMULATED EEG instead.\n")
                path = start(point_of("run", "", arguments.config, {**arguments.overrides, "data.simulated": True}))
            if isinstance(where, Slurm) or not shows_report(arguments, where, path, progress):
                return 0
        except KeyboardInterrupt:
            raise KeyboardInterrupt(STOPPED) from None
    if not is_finished(path):
        say(SHARE_DONE)
        return 0
    return show_run(path, path / "report.html")


def show_run(path: Path, page: Path) -> int:
    run = Run.load(path)
    if caution := run.caution():
        say(f"\n{caution}")
    for table in run.tables():
        show(table)
    say("\n" + "\n".join(run.statements()))
    say(f"\n{run.headline()}\nReport: {page}")
    return FAILED if run.metrics["failed"] else 0
