"""The `eegjax reproduce` command."""

import argparse

from eegjax.cli.console import FAILED, say, show, terminal
from eegjax.cli.placement import shows_report, where_to_work
from eegjax.cli.run import SHARD_DONE
from eegjax.errors import count_of
from eegjax.launch.shards import Shard
from eegjax.launch.slurm import Slurm
from eegjax.reporting.table import Table


def main(arguments: argparse.Namespace) -> int:
    where = where_to_work(arguments)
    from eegjax.reporting.results import results
    from eegjax.runs.workdir import lock_workdir
    from eegjax.sweeps.launching import have_ended, start_sweep
    from eegjax.sweeps.points import register_points
    from eegjax.sweeps.reproduction import Reproduction
    from eegjax.sweeps.reproduction_page import write_page
    from eegjax.sweeps.time_estimates import in_words, seconds_needed

    reproduction = Reproduction.of(arguments.paper, arguments.recipe, arguments.overrides, arguments.workdir)
    items = reproduction.chosen(_names(arguments.only), _names(arguments.skip))
    workdir, wanted = reproduction.workdir, reproduction.points_of(items)
    with terminal() as progress:
        # A run whose data has yet to be made is timed with the paper's own config.
        as_timed = [
            each if "data.path=" not in each.name else each._replace(config=reproduction.config) for each in wanted
        ]
        seconds = seconds_needed(as_timed, workdir, progress)
        rows = [
            [item.name, str(len(points)), in_words(sum(seconds[point.name] for point in points))]
            for item, points in ((item, reproduction.points_of([item])) for item in items)
        ]
        show(Table(reproduction.config.paper.citation, ["--only", "runs", "still to do"], rows))
        say(
            f"\n{count_of(len(wanted), 'run')} in {workdir}. "
            f"This machine needs about {in_words(sum(seconds.values()))}."
        )
        if arguments.dry_run:
            return 0
        with lock_workdir(workdir, "sweep.json", Shard() if isinstance(where, Slurm) else where, to_submit=True):
            register_points(workdir, reproduction.points)
            reproduction.save()
            reproduction.prepare(items)
        try:
            failures = start_sweep(
                reproduction.points, workdir, where, progress, wanted=wanted, write_report=write_page
            )
            if isinstance(where, Slurm) or not shows_report(arguments, where, workdir, progress):
                return FAILED if failures else 0
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"Stopped. The same command goes on. `eegjax report {workdir}` shows what is done."
            ) from None
    say(f"\nReport: {workdir / 'report.html'}" if have_ended(wanted, workdir, failures) else SHARD_DONE)
    names = {point.name for point in wanted if (workdir / point.folder / "metrics.json").exists()}
    return FAILED if failures or any(row["failure"] for row in results(workdir) if row["run"] in names) else 0


def _names(text: str | None) -> list[str]:
    return [name.strip().lower() for name in (text or "").split(",") if name.strip()]
