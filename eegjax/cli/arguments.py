"""The flags of every command."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import eegjax
from eegjax.cli.flags import has_overrides, split_overrides, with_flag_files
from eegjax.errors import UserError

_CONFIG_HELP = (
    "a built-in name such as best or ullah_p1dcnn, or FILE.py; add :paper, :author or :smoke for those recipes"
)
_OVERRIDES_HELP = (
    "Any config key can be set with --config.KEY=VALUE, for example --config.train.steps=1000, and one that is True "
    "or False also with --config.KEY or --noconfig.KEY. --flagfile=FILE reads flags from a file, one a line."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses the command line. Flags of the form --config.KEY=VALUE are collected in `overrides`."""
    rest = with_flag_files(argv)
    overrides: dict[str, Any] = {}
    if rest and rest[0] in ("run", "sweep", "reproduce") and has_overrides(rest):
        rest, overrides = split_overrides(rest)
    arguments = _parser().parse_args(rest or ["--help"])
    arguments.overrides = overrides
    return arguments


def _parser() -> _Parser:
    summary = "Seizure detection in EEG with JAX. Research software, not a medical device."
    parser = _Parser(prog="eegjax", description=summary)
    parser.add_argument("--version", action="version", version=f"eegjax {eegjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **options: Any) -> Any:
        return commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".", **options)

    run = command("run", "train and score one config", epilog=_OVERRIDES_HELP)
    _add_training(run)
    run.add_argument("--or_simulate", action="store_true", help="use simulated EEG if the data cannot be had")

    sweep = command("sweep", "run a grid of configs and compare them", epilog=_OVERRIDES_HELP)
    _add_training(sweep)
    sweep.add_argument("--sweep", metavar="NAME", help="one of the config's own sweeps, or `audit` for leakage")
    sweep.add_argument("--grid", action="append", default=[], metavar="KEY=A,B", help="values of a key; repeatable")
    sweep.add_argument("--seeds", metavar="A,B", help="repeat each point with these seeds")
    sweep.add_argument("--dry_run", action="store_true", help="only list the points")

    reproduce = command("reproduce", "run all that a paper reports, and write one page", epilog=_OVERRIDES_HELP)
    reproduce.add_argument("paper", help="ullah, hussein, talathi, birjandtalab or abdelhameed")
    reproduce.add_argument("--recipe", default="default", help="default, paper, author or smoke")
    reproduce.add_argument("--only", metavar="A,B", help="run only these tables and figures, such as table3")
    reproduce.add_argument("--skip", metavar="A,B", help="leave these out")
    reproduce.add_argument("--dry_run", action="store_true", help="only say what it would run, and for how long")
    _add_placement(reproduce)

    status = command("status", "show which folds are done, running, queued and failed")
    status.add_argument("workdir", type=_path, help="a run or sweep folder")
    status.add_argument("--json", action="store_true", help="print JSON")

    _add_prepare(command("prepare", "turn raw recordings into a store"))

    inspect = command("inspect", "describe a recording, a raw data set or a store")
    inspect.add_argument("path", type=_path)
    inspect.add_argument("--fs", type=_positive, help="sampling rate of text files, in Hz")
    inspect.add_argument("--labels", type=_path, metavar="TABLE", help="as for `prepare edf`")
    _add_seizure_labels(inspect)
    inspect.add_argument("--json", action="store_true", help="print JSON")

    detect = command("detect", "find seizures in recordings with a trained model")
    _add_model(detect)
    detect.add_argument("recordings", type=_path, nargs="+", metavar="RECORDING", help="files, or folders of them")
    detect.add_argument(
        "--out", type=_path, required=True, metavar="DIR", help="or FILE.tsv, for one recording's events alone"
    )
    detect.add_argument("--held_out", action="store_true", help="use for each recording the fold that tested on it")
    detect.add_argument("--channel", help="the one channel to use, if the model allows that")
    detect.add_argument("--fs", type=_positive, help="sampling rate of text files, in Hz")
    detect.add_argument("--threshold", type=float, help="probability at which an alarm rises; replaces the model's")
    detect.add_argument(
        "--false_alarms_per_day", type=float, metavar="N", help="use the threshold that gave this rate on held-out data"
    )
    detect.add_argument("--hop", type=_positive, help="seconds between decisions; replaces the model's")
    detect.add_argument("--smoothing", type=int, help="decisions that are averaged; replaces the model's")
    detect.add_argument("--hysteresis", type=float, help="fraction below the threshold at which an alarm falls")
    detect.add_argument("--least_duration", type=float, metavar="S", help="time at the threshold before an alarm rises")
    detect.add_argument("--merge", type=float, metavar="S", help="alarms at most this far apart are one event")

    score = command("score", "score detected seizures against marked ones, as SzCORE does")
    score.add_argument("reference", type=_path, help="an events file, a folder of them, a label table or a store")
    score.add_argument("hypothesis", type=_path, help="an events file, or the folder that `detect` wrote")
    _add_seizure_labels(score)
    score.add_argument("--json", action="store_true", help="print JSON")

    report = command("report", "write the page of a run, or compare runs")
    report.add_argument("runs", type=_path, nargs="+", metavar="RUN", help="run or sweep folders")
    report.add_argument(
        "--out", type=_path, metavar="DIR", help="default: the folder itself, or ./comparison for several"
    )

    export = command("export", "write a trained model as a function that needs only JAX")
    _add_model(export)
    export.add_argument("--out", type=_path, required=True, metavar="FILE")
    return parser


def _add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, help=_CONFIG_HELP)
    _add_placement(parser)


def _add_placement(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workdir", type=_path, metavar="DIR", help="folder to write or resume (default: a new one in runs/)"
    )
    parser.add_argument("--cpu_devices", type=int, metavar="N", help="folds at once on a CPU (default: one a core)")
    slurm = parser.add_argument_group("Slurm")
    slurm.add_argument("--launch", choices=["slurm"], help="submit the open folds as a job array, and return")
    slurm.add_argument("--partition")
    slurm.add_argument("--account")
    slurm.add_argument("--time", help="time limit of a task, in minutes or H:MM:SS; it is then requeued (default: 60)")
    slurm.add_argument("--gpus", metavar="[TYPE:]N", help="GPUs of each task")
    slurm.add_argument("--cpus", type=int, metavar="N", help="cores of each task")
    slurm.add_argument("--memory_gb", type=_positive, metavar="GB", help="memory of each task")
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
        type=_positive,
        default=120,
        metavar="S",
        help="seconds for which process 0 waits for an absent process",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=_path, metavar="MODEL_OR_RUN", help="a model file, a run folder, or `pretrained`")
    parser.add_argument("--subject", help="whose model to use, if the run has one a subject")


def _add_seizure_labels(parser: argparse.ArgumentParser) -> None:
    summary = "further texts that mark a seizure; * stands for anything"
    parser.add_argument("--seizure_labels", action="append", default=[], metavar="A,B", help=summary)


def _add_prepare(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND")

    def kind(name: str, summary: str, out: str = "the store to write") -> Any:
        subparser = kinds.add_parser(name, help=summary)
        subparser.add_argument("--out", type=_path, required=True, metavar="FILE.h5", help=out)
        subparser.add_argument("--overwrite", action="store_true", help="replace a store that holds something else")
        return subparser

    bonn = kind("bonn", "the Bonn set, downloaded if need be")
    bonn.add_argument("source", type=_path, nargs="?", help="its zips or folders (default: $EEGJAX_DATA/bonn)")

    chbmit = kind("chbmit", "CHB-MIT, from a PhysioNet folder or a download")
    chbmit.add_argument("--channels", default="chbmit23", help="labels, or bipolar18, chbmit21 or chbmit23 (default)")
    siena = kind("siena", "Siena Scalp EEG, from a PhysioNet folder or a download")
    for subparser, cases in ((chbmit, "chb01,chb02"), (siena, "PN00,PN01")):
        subparser.add_argument("source", type=_path, nargs="?", help="the folder to read, or to download into")
        subparser.add_argument("--cases", help=f"such as {cases}, or all")
        subparser.add_argument("--download", action="store_true", help="fetch the files of --cases that are missing")
        subparser.add_argument("--yes", action="store_true", help="do not ask before downloading")

    tusz = kind("tusz", "the TUH EEG Seizure Corpus, from your copy")
    tusz.add_argument("source", type=_path)

    edf = kind("edf", "a folder of your own recordings in any format, or a BIDS data set")
    edf.add_argument("source", type=_path)
    edf.add_argument("--labels", type=_path, metavar="TABLE", help="file, subject, onset, and offset or duration")
    _add_seizure_labels(edf)
    edf.add_argument("--seizure_free", action="store_true", help="accept a folder in which no seizure is marked")
    for subparser in (siena, tusz, edf):
        subparser.add_argument("--channels", help="labels or a montage (default: the EEG channels that all files have)")
        subparser.add_argument(
            "--fs", type=_positive, help="rate to store, in Hz, and that of text files (default: the commonest)"
        )

    simulated = kind("simulated", "simulated EEG", "the store to write; any other name is a folder of EDF files")
    simulated.add_argument("like", nargs="?", choices=("bonn", "chbmit"), default="bonn")
    simulated.add_argument("--seed", type=int, default=0)
    simulated.add_argument("--subjects", type=int, default=3, help="for chbmit (default: 3)")
    simulated.add_argument("--records", type=int, help="of each subject (default: 4) or Bonn set (100)")
    simulated.add_argument("--minutes", type=_positive, default=60, help="length of a chbmit record (default: 60)")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _positive(text: str) -> float:
    try:
        if 0 < (number := float(text)) < math.inf:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a number above 0")
