"""eegjax detect"""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eegjax.cli.console import FAILED, MISTAKE, complain, say, terminal
from eegjax.data.datasets.marked import MarkedSeizures
from eegjax.data.datasets.walking import binary_recordings, find_recordings
from eegjax.data.events import Event
from eegjax.data.formats.opening import Opened, without_suffix
from eegjax.data.readers import events_file
from eegjax.data.recording import Source
from eegjax.errors import UserError, counted, warn
from eegjax.progress import Progress
from eegjax.runs.devices import set_up_jax

if TYPE_CHECKING:
    from eegjax.detection.detector import Detector
    from eegjax.detection.trained_model import TrainedModel

_SETTINGS = ("threshold", "hop", "smoothing", "hysteresis", "least_duration", "merge")
_MOST_SPANS_SHOWN = 8


def main(arguments: argparse.Namespace) -> int:
    set_up_jax()
    from eegjax.detection.detector import DISCLAIMER
    from eegjax.detection.fitting_input import source_for, warn_if_unjudged, warn_if_unusual
    from eegjax.detection.loading import choose_models, load_models
    from eegjax.detection.outputs import Destination, shown_source, write_detections, write_events
    from eegjax.detection.scanning import TooShortError
    from eegjax.reporting.review import write_index

    models = load_models(arguments.model)
    usual = [] if arguments.held_out else choose_models(models, arguments.subject)
    files, marks = _recordings(arguments.recordings), MarkedSeizures(arguments.recordings)
    events_alone = _wants_events_alone(arguments.out, list(files))
    about_model = f"The model was trained on {models[0].data}."
    say(f"{DISCLAIMER}\n{about_model}")
    failed, rows = 0, []
    with terminal() as progress:
        for done, (file, name) in enumerate(files.items()):
            destination = Destination(file, arguments.out, name)
            try:
                chosen = _models_for(file, usual, models)
                if not events_alone:
                    destination.check()
                opened = Opened(file, arguments.fs)
                source, wanted = source_for(chosen[0], opened, arguments.channel)
                warn_if_unusual(chosen[0], source.converted(wanted))
                watched = _watched(source, progress, done, len(files))
                try:
                    found = _detector(chosen, arguments).scan(watched, wanted)
                    warn_if_unjudged(source.name, found)
                except TooShortError as error:
                    if not events_alone:
                        raise
                    warn(f"{error} It is written as background.")
                    found = None
                if events_alone:
                    write_events(arguments.out, source, found)
                else:
                    assert found
                    shown = shown_source(opened, wanted, marks.of(opened, source))
                    rows.append(write_detections(destination, shown, found, about_model))
            except (UserError, PermissionError) as error:
                failed += 1
                complain(str(error), MISTAKE)
                continue
            say(f"{file.name}: {_told(found.events if found else ())}")
    say(f"{len(files) - failed} of {counted(len(files), 'recording')} done, in {arguments.out}")
    if len(rows) == 1:
        say(f"Review: {arguments.out / rows[0].page}")
    # An index.html that `detect` did not write is somebody's own.
    index_is_free = (arguments.out / ".index.json").exists() or not (arguments.out / "index.html").exists()
    if rows and index_is_free:
        index = write_index(arguments.out, rows, [about_model, DISCLAIMER])
        if len(rows) > 1:
            say(f"Review: {index}")
    return 0 if not failed else MISTAKE if failed == len(files) else FAILED


def _wants_events_alone(out: Path, files: Sequence[Path]) -> bool:
    """SzCORE's contract: one recording in, one named file out."""
    if out.suffix.lower() != ".tsv" or out.is_dir():
        return False
    if len(files) > 1:
        raise UserError(f"--out names one file, and there are {len(files)} recordings. Name a folder.")
    if (labels := events_file(files[0])) and labels.resolve() == out.resolve():
        raise UserError(f"{out} holds the recording's labels. Choose another --out.")
    return True


def _models_for(file: Path, usual: list["TrainedModel"], models: list["TrainedModel"]) -> list["TrainedModel"]:
    """The `usual` models, or without them those that held this file out."""
    chosen = usual or [model for model in models if _among(file, model.tested_on)]
    trained_on_it = any(_among(file, model.trained_on) for model in chosen)
    if not chosen or (trained_on_it and not usual):
        raise UserError(f"{file}: no fold of this run held the whole recording out. Leave out --held_out.")
    if trained_on_it:
        remedy = " For a fair score use --held_out." if any(model.tested_on for model in models) else ""
        warn(f"The model was trained on recordings of these names.{remedy}")
    return chosen


def _detector(models: list["TrainedModel"], arguments: argparse.Namespace) -> "Detector":
    from eegjax.detection.detector import Detector

    detector = Detector(models)
    for setting in _SETTINGS:
        if getattr(arguments, setting) is not None:
            setattr(detector, setting, getattr(arguments, setting))
    return detector


def _watched(source: Source, progress: Progress, done: int, total: int) -> Source:
    """Moves the bar as it is read. `done` of `total` recordings come before it."""

    def read(start: int, stop: int) -> np.ndarray:
        progress.update("Detecting", done + start / source.samples, total)
        return source.read(start, stop)

    return dataclasses.replace(source, read=read)


def _told(events: Sequence[Event]) -> str:
    spans = ", ".join(f"{event.onset:.0f}–{event.offset:.0f} s" for event in events)
    return f"{len(events)} detected" + (f" ({spans})" if 0 < len(events) <= _MOST_SPANS_SHOWN else "")


def _among(file: Path, records: Sequence[str]) -> bool:
    """Where sources were joined, a record's name may begin with its source's and "::"."""
    path = "/" + without_suffix(file.absolute()).as_posix()
    return any(path.endswith(f"/{record.rpartition('::')[2]}") for record in records)


def _recordings(paths: Sequence[Path]) -> dict[Path, Path]:
    """Each file, and the name of its results. Files in a folder keep their place in it."""
    files: dict[Path, Path] = {}
    for path in paths:
        if path.is_dir() and not binary_recordings(path):
            raise UserError(f"{path} holds no EDF, BDF or other recording. Name text files one by one.")
        found, notes = find_recordings(path)
        for note in notes:
            warn(note)
        files.update({file: Path(name) for name, file in found.items()})
    if not files:
        raise UserError("There is no EEG recording to run on.")
    owners: dict[Path, Path] = {}
    for file, name in files.items():
        if (other := owners.setdefault(name, file)) != file:
            raise UserError(
                f"{file} and {other} would write the same results. Give the folder above them, or rename one."
            )
    return files
