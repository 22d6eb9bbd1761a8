"""The flags of the commands that use a trained model as a detector."""

import argparse
from collections.abc import Callable
from typing import Any

from eegjax.cli.arguments.data import add_seizure_labels
from eegjax.cli.arguments.values import path, positive


def add_commands(command: Callable[..., Any]) -> None:
    detect = command("detect", "find seizures in recordings with a trained model")
    _add_model(detect)
    detect.add_argument("recordings", type=path, nargs="+", metavar="RECORDING", help="files, or folders of them")
    detect.add_argument(
        "--out", type=path, required=True, metavar="DIR", help="or FILE.tsv, for one recording's events alone"
    )
    detect.add_argument(
        "--look_ahead", action="store_true", help="use the minute after each moment too; `pretrained` can do that"
    )
    detect.add_argument("--held_out", action="store_true", help="use for each recording the fold that tested on it")
    detect.add_argument("--channel", help="the one channel to use, if the model allows that")
    detect.add_argument("--fs", type=positive, help="sampling rate of text files, in Hz")
    detect.add_argument("--threshold", type=float, help="probability at which an alarm rises; replaces the model's")
    detect.add_argument(
        "--false_alarms_per_day", type=float, metavar="N", help="use the threshold that gave this rate on held-out data"
    )
    detect.add_argument("--hop", type=positive, help="seconds between decisions; replaces the model's")
    detect.add_argument("--smoothing", type=int, help="decisions that are averaged; replaces the model's")
    detect.add_argument("--hysteresis", type=float, help="fraction below the threshold at which an alarm falls")
    detect.add_argument("--least_duration", type=float, metavar="S", help="time at the threshold before an alarm rises")
    detect.add_argument("--merge", type=float, metavar="S", help="alarms at most this far apart are one event")
    detect.add_argument(
        "--eeg",
        choices=("all", "events", "none"),
        help="the EEG to store for review: all (the default), that around events, or none; at 128 Hz, a day of it "
        "takes 16 MB for each channel",
    )
    detect.add_argument(
        "--eeg_fs", type=positive, metavar="HZ", help="its rough rate; by default 256, or 128 for a long recording"
    )

    score = command("score", "score detected seizures against marked ones, as SzCORE does")
    score.add_argument("reference", type=path, help="an events file, a folder of them, a label table or a store")
    score.add_argument("hypothesis", type=path, help="an events file, or the folder that `detect` wrote")
    add_seizure_labels(score)
    score.add_argument("--json", action="store_true", help="print JSON")

    export = command("export", "write a trained model as a function that needs only JAX")
    _add_model(export)
    export.add_argument("--out", type=path, required=True, metavar="FILE")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=path, metavar="MODEL_OR_RUN", help="a model file, a run folder, or `pretrained`")
    parser.add_argument("--subject", help="whose model to use, if the run has one a subject")
