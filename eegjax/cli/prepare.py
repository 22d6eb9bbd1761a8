"""The `eegjax prepare` command."""

import argparse
import shlex
import sys
from pathlib import Path

from eegjax.cli.console import say, terminal
from eegjax.cli.inspect import describe, summary_lines
from eegjax.data.channels import channel_names
from eegjax.data.datasets import bonn, catalog, chbmit, physionet, siena, simulator, tusz
from eegjax.data.datasets.assembly import Assembly
from eegjax.data.datasets.folder import UndecidedError, read_folder
from eegjax.data.manifest import questions
from eegjax.data.manifest_tables import edited_tables, write_manifest
from eegjax.data.store import Dataset, open_store, save_store
from eegjax.errors import UserError
from eegjax.files import cache_folder, refuse_foreign
from eegjax.progress import Progress


def main(arguments: argparse.Namespace) -> int:
    readers = {"bonn": _bonn, "chbmit": _chbmit, "siena": _siena, "tusz": _tusz, "edf": _edf, "simulated": _simulated}
    read = readers[arguments.kind]
    as_files = arguments.kind == "simulated" and arguments.like == "chbmit" and not catalog.is_store(arguments.out)
    if arguments.out.is_dir() and not as_files:
        raise UserError(f"--out is the folder {arguments.out}. Name a file, such as {arguments.out / 'data.h5'}.")
    with terminal() as progress:
        try:
            dataset = read(arguments, progress)
        except UndecidedError as error:
            if error.assembly is None:
                raise
            raise UserError(_offer_manifest(error.assembly, arguments)) from None
        try:
            if as_files:
                refuse_foreign(arguments.out, simulator.MARKER, "--out")
                simulator.write_chbmit_folder(arguments.out, dataset, progress)
            else:
                save_store(arguments.out, dataset, arguments.overwrite, progress)
                dataset = open_store(arguments.out)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Stopped. Run the same command again to go on.") from None
    say("\n".join([*summary_lines(describe(dataset)), f"Train on it with --config.data.path={arguments.out}"]))
    return 0


def _offer_manifest(assembly: Assembly, arguments: argparse.Namespace) -> str:
    """Writes the manifest beside the store that could not be made, and returns the message that says how to go on."""
    folder = arguments.out.with_name(f"{arguments.out.stem}-manifest")
    if edited_tables(folder):
        advice = f"{folder} has a manifest that you have edited, and is left as it is. To use it, run"
    else:
        write_manifest(folder, assembly.described())
        advice = f"They have a ? in the tables in {folder}. Set the use of each to yes or no, and then run"
    source = arguments.source if arguments.kind == "edf" else assembly.raw.root
    words = ["eegjax", "prepare", "edf", str(source), f"--manifest={folder}", f"--out={arguments.out}"]
    words += [f"--{flag}={value}" for flag in ("channels", "fs") if (value := getattr(arguments, flag))]
    words += [f"--{flag}" for flag in ("seizure_free", "overwrite") if getattr(arguments, flag, False)]
    return f"{questions(assembly.manifest.undecided())}\n{advice}\n  {shlex.join(words)}"


def _bonn(arguments: argparse.Namespace, progress: Progress) -> Dataset:
    return bonn.read_bonn(arguments.source or catalog.find_public("bonn", progress))


def _chbmit(arguments: argparse.Namespace, progress: Progress) -> Dataset:
    folder, cases = _from_physionet(physionet.CHBMIT, arguments, progress)
    return chbmit.read_chbmit(folder or catalog.find_public("chbmit"), channel_names(arguments.channels), cases)


def _siena(arguments: argparse.Namespace, progress: Progress) -> Dataset:
    folder, cases = _from_physionet(physionet.SIENA, arguments, progress)
    folder = folder or catalog.find_public("siena")
    return siena.read_siena(folder, channels=arguments.channels, fs=arguments.fs, cases=cases)


def _from_physionet(
    corpus: physionet.Corpus, arguments: argparse.Namespace, progress: Progress
) -> tuple[Path | None, tuple[str, ...]]:
    cases = corpus.case_names(arguments.cases) if arguments.cases else ()
    if not arguments.download:
        return arguments.source, cases
    if not cases:
        raise UserError(f"--download needs --cases, such as {','.join(corpus.cases[:2])}, or all.")

    def confirm() -> bool:
        return arguments.yes or not sys.stdin.isatty() or input("Go on? [y/N] ").strip().lower() in ("y", "yes")

    folder = arguments.source or cache_folder() / corpus.name
    corpus.download(folder, cases, confirm, progress)
    return folder, cases


def _tusz(arguments: argparse.Namespace, progress: Progress) -> Dataset:
    return tusz.read_tusz(arguments.source, channels=arguments.channels, fs=arguments.fs)


def _edf(arguments: argparse.Namespace, progress: Progress) -> Dataset:
    return read_folder(
        arguments.source,
        manifest=arguments.manifest,
        labels=arguments.labels,
        channels=arguments.channels,
        fs=arguments.fs,
        seizure_labels=arguments.seizure_labels,
        seizure_free=arguments.seizure_free,
    )


def _simulated(arguments: argparse.Namespace, progress: Progress) -> Dataset:
    if arguments.seed < 0 or not (arguments.records is None or 1 <= arguments.records <= 999):
        raise UserError("--seed must be at least 0, and --records from 1 to 999.")
    if arguments.like == "bonn":
        return simulator.simulated_bonn(arguments.seed, arguments.records or 100)
    return simulator.simulated_chbmit(
        arguments.seed, arguments.subjects, arguments.records or 4, round(60 * arguments.minutes)
    )
