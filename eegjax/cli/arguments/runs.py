"""The flags of the commands that train models and report on them."""

import argparse
from collections.abc import Callable
from typing import Any

from eegjax.cli.arguments.values import path, positive

_CONFIG_HELP = (
    "a built-in name such as best or ullah_p1dcnn, or FILE.py; add :paper, :author or :smoke for those recipes"
)
_OVERRIDES_HELP = (
    "Any config key can be set with --config.KEY=VALUE, for example --config.train.steps=1000, and one that is True "
    "or False also with --config.KEY or --noconfig.KEY. --flagfile=FILE reads flags from a file, one a line."
)


def add_commands(command: Callable[..., Any]) -> None:
    run = command("run", "train and score one config", epilog=_OVERRIDES_HELP)
    _add_training(run)
    run.add_argument("--or_simulate", action="store_true", help="use simulated EEG if the data cannot be had")
    run.add_argument("--dry_run", action="store_true", help="only list each fold's subjects and class counts")

    sweep = command("sweep", "run a grid of configs and compare them", epilog=_OVERRIDES_HELP)
    _add_training(sweep)
    sweep.add_argument("--sweep", metavar="NAME", help="one of the config's own sweeps, or `audit` for leakage")
    sweep.add_argument("--grid", action="append", default=[], metavar="KEY=A,B", help="values of a key; repeatable")
    sweep.add_argument("--seeds", metavar="A,B", help="repeat each point with these seeds")
    sweep.add_argument("--select", action="store_true", help="let each fold pick a point on its validation groups")
    sweep.add_argument("--dry_run", action="store_true", help="only list the points")

    reproduce = command("reproduce", "make a paper's tables and figures, and write one page", epilog=_OVERRIDES_HELP)
    reproduce.add_argument("paper", help="ullah, hussein, talathi, birjandtalab or abdelhameed")
    reproduce.add_argument("--recipe", default="default", help="default, paper, author or smoke")
    reproduce.add_argument("--only", metavar="A,B", help="run only these tables and figures, such as table3")
    reproduce.add_argument("--skip", metavar="A,B", help="leave these out")
    reproduce.add_argument("--dry_run", action="store_true", help="only say what it would run, and for how long")
    _add_placement(reproduce)

    status = command("status", "show which folds are done, running, queued and failed")
    status.add_argument("workdir", type=path, help="a run or sweep folder")
    status.add_argument("--json", action="store_true", help="print JSON")

    _add_evaluate(command("evaluate", "score a trained model, or another program's predictions, on any data"))

    report = command("report", "write the page of a run, or compare runs")
    report.add_argument("runs", type=path, nargs="+", metavar="RUN", help="run or sweep folders")
    report.add_argument(
        "--out", type=path, metavar="DIR", help="default: the folder itself, or ./comparison for several"
    )


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", type=path, help="a model file, a run folder, `pretrained`, or a CSV file of probabilities"
    )
    parser.add_argument(
        "data", nargs="?", help="a store or a folder of raw files (a run's own predictions.csv needs none)"
    )
    parser.add_argument("--workdir", type=path, metavar="DIR", help="folder to write (default: a new one in runs/)")
    parser.add_argument("--subjects", metavar="A,B", help="score only these subjects")
    parser.add_argument(
        "--threshold", type=float, help="probability of a seizure or an alarm (default: the model's, or 0.5)"
    )
    parser.add_argument("--look_ahead", action="store_true", help="find events as `detect --look_ahead` does")
    parser.add_argument("--metric", help="the headline metric, such as balanced_accuracy or auc")
    parser.add_argument("--level", choices=("window", "frame", "vote", "record"), help="the level of the headline")
    parser.add_argument("--classes", help="the record labels in each of the model's classes, such as ABCD-E")
    parser.add_argument("--robustness", action="store_true", help="also score under three noises")
    parser.add_argument(
        "--evaluator", action="append", default=[], metavar="FILE.py:NAME", help="scores of your own; repeatable"
    )


def _add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, help=_CONFIG_HELP)
    _add_placement(parser)


def _add_placement(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workdir", type=path, metavar="DIR", help="folder to write or resume (default: a new one in runs/)"
    )
    parser.add_argument("--cpu_devices", type=int, metavar="N", help="folds at once on a CPU (default: one a core)")
    slurm = parser.add_argument_group("Slurm")
    slurm.add_argument("--launch", choices=["slurm"], help="submit the open folds as a job array, and return")
    slurm.add_argument("--partition")
    slurm.add_argument("--account")
    slurm.add_argument("--time", help="time limit of a task, in minutes or H:MM:SS; it is then requeued (default: 60)")
    slurm.add_argument("--gpus", metavar="[TYPE:]N", help="GPUs of each task")
    slurm.add_argument("--cpus", type=int, metavar="N", help="cores of each task")
    slurm.add_argument("--memory_gb", type=positive, metavar="GB", help="memory of each task")
    slurm.add_argument("--array_width", type=int, metavar="N", help="most tasks at once (default: 256)")
    slurm.add_argument("--folds_per_task", type=int, metavar="N", help="default: one a core, or 16 a GPU")
    slurm.add_argument(
        "--sbatch", action="append", default=[], metavar="OPTION=VALUE", help="another sbatch option; repeatable"
    )
    hosts = parser.add_argument_group("several processes, which must share --workdir")
    hosts.add_argument("--shard", metavar="I/N", help="train shard I of N, counted from 0")
    hosts.add_argument("--distributed", action="store_true", help="take the shard from Slurm, MPI or the TPU runtime")
    hosts.add_argument("--num_processes", type=int, metavar="N")
    hosts.add_argument("--process_id", type=int, metavar="I")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="accepted, and not needed")
    hosts.add_argument(
        "--host_timeout",
        type=positive,
        default=120,
        metavar="S",
        help="seconds for which process 0 waits for an absent process",
    )
