"""The `eegjax evaluate` command."""

import argparse
from pathlib import Path

from eegjax.cli.console import terminal
from eegjax.cli.run import show_run
from eegjax.launch.devices import set_up_jax


def main(arguments: argparse.Namespace) -> int:
    set_up_jax()
    from eegjax.runs.evaluate import evaluate
    from eegjax.runs.workdir import new_workdir

    workdir = arguments.workdir or new_workdir(f"{arguments.source.resolve().stem}-evaluated")
    with terminal() as progress:
        metrics = evaluate(
            arguments.source,
            arguments.data,
            workdir=workdir,
            subjects=[name.strip() for name in (arguments.subjects or "").split(",") if name.strip()],
            threshold=arguments.threshold,
            metric=arguments.metric,
            level=arguments.level,
            classes=arguments.classes,
            robustness=arguments.robustness,
            evaluators=arguments.evaluator,
            look_ahead=arguments.look_ahead,
            progress=progress,
        )
    return show_run(Path(metrics["workdir"]), workdir / "report.html")
