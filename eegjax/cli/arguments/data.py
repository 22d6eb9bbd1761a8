"""The flags of the commands that read raw recordings."""

import argparse
from collections.abc import Callable
from typing import Any

from eegjax.cli.arguments.values import path, positive


def add_commands(command: Callable[..., Any]) -> None:
    _add_prepare(command("prepare", "turn raw recordings into a store"))

    inspect = command("inspect", "describe a recording, a raw data set or a store")
    inspect.add_argument("path", type=path)
    inspect.add_argument("--fs", type=positive, help="sampling rate of text files, in Hz")
    inspect.add_argument("--labels", type=path, metavar="TABLE", help="as for `prepare edf`")
    add_seizure_labels(inspect)
    inspect.add_argument("--channels", help="as for `prepare edf`")
    summary = "write what would be read into three tables in DIR; tables that you have edited are read instead"
    inspect.add_argument("--manifest", type=path, metavar="DIR", help=summary)
    inspect.add_argument("--json", action="store_true", help="print JSON")


def add_seizure_labels(parser: argparse.ArgumentParser) -> None:
    summary = "further texts that mark a seizure; * stands for anything"
    parser.add_argument("--seizure_labels", action="append", default=[], metavar="A,B", help=summary)


def _add_prepare(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND")

    def kind(name: str, summary: str, out: str = "the store to write") -> Any:
        subparser = kinds.add_parser(name, help=summary)
        subparser.add_argument("--out", type=path, required=True, metavar="FILE.h5", help=out)
        subparser.add_argument("--overwrite", action="store_true", help="replace a store that holds something else")
        return subparser

    bonn = kind("bonn", "the Bonn set, downloaded if need be")
    bonn.add_argument("source", type=path, nargs="?", help="its zips or folders (default: $EEGJAX_DATA/bonn)")

    chbmit = kind("chbmit", "CHB-MIT, from a PhysioNet folder or a download")
    chbmit.add_argument("--channels", default="chbmit23", help="labels, or bipolar18, chbmit21 or chbmit23 (default)")
    siena = kind("siena", "Siena Scalp EEG, from a PhysioNet folder or a download")
    for subparser, cases in ((chbmit, "chb01,chb02"), (siena, "PN00,PN01")):
        subparser.add_argument("source", type=path, nargs="?", help="the folder to read, or to download into")
        subparser.add_argument("--cases", help=f"such as {cases}, or all")
        subparser.add_argument("--download", action="store_true", help="fetch the files of --cases that are missing")
        subparser.add_argument("--yes", action="store_true", help="do not ask before downloading")

    tusz = kind("tusz", "the TUH EEG Seizure Corpus, from your copy")
    tusz.add_argument("source", type=path)

    edf = kind("edf", "a folder of your own recordings in any format, or a BIDS data set")
    edf.add_argument("source", type=path)
    edf.add_argument("--labels", type=path, metavar="TABLE", help="file, subject, onset, and offset or duration")
    add_seizure_labels(edf)
    edf.add_argument("--manifest", type=path, metavar="DIR", help="obey the tables that `inspect --manifest` wrote")
    edf.add_argument("--seizure_free", action="store_true", help="accept a folder in which no seizure is marked")
    for subparser in (siena, tusz, edf):
        subparser.add_argument("--channels", help="labels or a montage (default: the EEG channels that all files have)")
        subparser.add_argument(
            "--fs", type=positive, help="rate to store, in Hz, and that of text files (default: the commonest)"
        )

    simulated = kind("simulated", "simulated EEG", "the store to write; any other name is a folder of EDF files")
    simulated.add_argument("like", nargs="?", choices=("bonn", "chbmit"), default="bonn")
    simulated.add_argument("--seed", type=int, default=0)
    simulated.add_argument("--subjects", type=int, default=3, help="for chbmit (default: 3)")
    simulated.add_argument("--records", type=int, help="of each subject (default: 4) or Bonn set (100)")
    simulated.add_argument("--minutes", type=positive, default=60, help="length of a chbmit record (default: 60)")
