"""eegjax run"""

import argparse
from pathlib import Path

from eegjax.cli.console import FAILED, complain, say, show, terminal
from eegjax.cli.devices import join_hosts
from eegjax.config.checking import resolve
from eegjax.errors import DataUnavailableError
from eegjax.reporting.run_tables import Run
from eegjax.runs.configs import load_config

STOPPED = "Stopped. To go on from here, run the same command with --workdir set to the folder named above."


def main(arguments: argparse.Namespace) -> int:
    hosts = join_hosts(arguments)
    config = load_config(arguments.config, arguments.overrides)
    resolve(config)
    from eegjax.runs.hosts import HostLostError
    from eegjax.runs.run import run_in

    with terminal() as progress:
        try:
            try:
                folder = run_in(config, arguments.workdir, hosts, progress)
            except DataUnavailableError as error:
                if not arguments.or_simulate:
                    raise
                say(f"{error}\n\nRunning the same experiment on SIMULATED EEG instead.\n")
                config.data.simulated = True
                folder = run_in(config, arguments.workdir, hosts, progress)
        except HostLostError as error:
            return complain(str(error), FAILED)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(STOPPED) from None
    return 0 if hosts.index else show_run(folder.path, folder.path / "report.html")


def show_run(path: Path, page: Path) -> int:
    run = Run.load(path)
    if caution := run.caution():
        say(f"\n{caution}")
    for table in run.tables():
        show(table)
    say("\n" + "\n".join(run.statements()))
    say(f"\n{run.headline()}\nReport: {page}")
    return FAILED if run.metrics["failed"] else 0
