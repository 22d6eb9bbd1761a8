"""The `eegjax run` command."""

import argparse
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.cli.console import FAILED, say, show, terminal
from eegjax.cli.placement import shows_report, where_to_work
from eegjax.config.validation import resolve
from eegjax.errors import DataUnavailableError
from eegjax.launch.slurm import Slurm
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.run_tables import run_tables
from eegjax.run_folder import RunFolder
from eegjax.runs.config_loading import load_config

STOPPED = "Stopped. To go on from here, run the same command with --workdir set to the folder named above."
SHARD_DONE = "This shard is done. The last to finish writes the report."


def main(arguments: argparse.Namespace) -> int:
    where = where_to_work(arguments)
    config = load_config(arguments.config, arguments.overrides)
    resolve(config)
    if arguments.dry_run:
        return _show_folds(config, arguments.workdir)
    from eegjax.runs.run import run_config
    from eegjax.sweeps.launching import is_finished, submit_run

    def start(config: ConfigDict, overrides: dict[str, Any]) -> Path:
        if isinstance(where, Slurm):
            return submit_run(config, arguments.workdir, where, progress, (arguments.config, overrides))[0]
        return run_config(config, arguments.workdir, where, progress).path

    with terminal() as progress:
        try:
            try:
                path = start(config, dict(arguments.overrides))
            except DataUnavailableError as error:
                if not arguments.or_simulate:
                    raise
                say(f"{error}\n\nRunning the same experiment on SIMULATED EEG instead.\n")
                overrides = {**arguments.overrides, "data.simulated": True}
                path = start(load_config(arguments.config, overrides), overrides)
            if isinstance(where, Slurm) or not shows_report(arguments, where, path, progress):
                return 0
        except KeyboardInterrupt:
            raise KeyboardInterrupt(STOPPED) from None
    if not is_finished(path):
        say(SHARD_DONE)
        return 0
    return show_run(path, path / "report.html")


def _show_folds(config: ConfigDict, workdir: Path | None) -> int:
    from eegjax.reporting.fold_tables import fold_table
    from eegjax.runs.plan import make_plan

    with terminal() as progress:
        plan = make_plan(config, progress, RunFolder(workdir) if workdir else None)
    show(fold_table(plan.folds))
    say("\n".join(["", *plan.notes, "Nothing was trained."]))
    return 0


def show_run(path: Path, page: Path) -> int:
    run = RunReport.load(path)
    if caution := run.caution():
        say(f"\n{caution}")
    for table in run_tables(run):
        show(table)
    say("\n" + "\n".join(run.statements()))
    say(f"\n{run.headline()}\nReport: {page}")
    return FAILED if run.metrics["failed"] else 0
