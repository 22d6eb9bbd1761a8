"""The `eegjax detect` command."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eegjax.cli.console import FAILED, MISTAKE, complain, say, terminal
from eegjax.data.datasets.listing import binary_recordings, find_recordings
from eegjax.data.datasets.marked_seizures import MarkedSeizures
from eegjax.data.formats.signal_files import OpenedFile, without_suffix
from eegjax.data.readers import events_file
from eegjax.data.recording import Source
from eegjax.errors import UserError, count_of, warn
from eegjax.launch.devices import set_up_jax
from eegjax.progress import Progress

if TYPE_CHECKING:
    from eegjax.detection.detections import Detections
    from eegjax.detection.detector import Detector
    from eegjax.detection.trained_model import TrainedModel
    from eegjax.reporting.review import IndexRow

_SETTINGS = ("threshold", "false_alarms_per_day", "hop", "smoothing", "hysteresis", "least_duration", "merge")
_MAX_EVENTS_SHOWN = 8
_MIN_VALUES_IN_SCAN = 2**19


def main(arguments: argparse.Namespace) -> int:
    set_up_jax()
    from eegjax.detection.descriptions import is_forecaster
    from eegjax.detection.detector import DISCLAIMER
    from eegjax.detection.loading import choose_models, load_models

    if arguments.threshold is not None and arguments.false_alarms_per_day is not None:
        raise UserError("--threshold and --false_alarms_per_day both set the threshold. Give only one.")
    if arguments.held_out and arguments.subject is not None:
        raise UserError("--held_out chooses the models by each recording, so --subject cannot. Give only one.")
    models = load_models(arguments.model)
    if not arguments.held_out:
        models = choose_models(models, arguments.subject)
    if is_forecaster(models[0].network):
        raise UserError(
            f"{arguments.model} is a forecaster. Its alarms say that a seizure may come, and `detect` would write them "
            "as seizures. Give a detector, or get the forecasts in Python from eegjax.load_detector(...).detect(...)."
        )
    files = _find_files(arguments.recordings)
    job = _Job(arguments, models, MarkedSeizures(arguments.recordings), _wants_only_events(arguments.out, list(files)))
    say(f"{DISCLAIMER}\n{job.model_note}")

    num_failed = 0
    with terminal() as progress:
        for done, (file, name) in enumerate(files.items()):
            try:
                found = job.detect(file, name, _ProgressOfFile(progress, done, len(files)))
            except (UserError, PermissionError) as error:
                num_failed += 1
                complain(str(error), MISTAKE)
            else:
                say(f"{file.name}: {_describe_events(found)}")
    say(f"{len(files) - num_failed} of {count_of(len(files), 'recording')} done, in {arguments.out}")
    _write_index(arguments.out, job.index_rows, [job.model_note, DISCLAIMER])
    if num_failed == len(files):
        return MISTAKE
    return FAILED if num_failed else 0


@dataclasses.dataclass
class _ProgressOfFile:
    """Moves the progress bar while one of several files is read."""

    progress: Progress
    files_done: int
    num_files: int

    def watch(self, source: Source) -> Source:
        self.progress.update("Detecting", self.files_done, self.num_files)

        def read(start: int, stop: int) -> np.ndarray:
            # The checks before and after the scan read single windows here and there, and must not move the bar.
            if (stop - start) * len(source.channels) > _MIN_VALUES_IN_SCAN:
                self.progress.update("Detecting", self.files_done + start / source.samples, self.num_files)
            return source.read(start, stop)

        return dataclasses.replace(source, read=read)


@dataclasses.dataclass
class _Job:
    """Runs the detector on one file after another, and writes the results of each."""

    arguments: argparse.Namespace
    models: list["TrainedModel"]
    marked: MarkedSeizures
    only_events: bool
    index_rows: list["IndexRow"] = dataclasses.field(default_factory=list)
    threshold_notes: set[str] = dataclasses.field(default_factory=set)

    @property
    def model_note(self) -> str:
        provenance = self.models[0].provenance
        name = f" {provenance.name}" if provenance.name else ""
        return f"The model{name} was trained on {provenance.data}."

    def detect(self, file: Path, name: Path, progress: _ProgressOfFile) -> "Detections | None":
        from eegjax.detection.channel_choice import source_for
        from eegjax.detection.detections import TooShortError
        from eegjax.detection.outputs import (
            Destination,
            check_events_file,
            shown_source,
            write_detections,
            write_events,
        )

        arguments = self.arguments
        models = self._models_for(file)
        detector = self._detector(models)
        destination = Destination(file, arguments.out, name)
        if self.only_events:
            check_events_file(arguments.out)
        else:
            destination.check()
        opened = OpenedFile(file, arguments.fs)
        source, wanted = source_for(models[0].network, opened, arguments.channel)
        if arguments.false_alarms_per_day is not None:
            note = detector.describe_threshold(len(wanted))
            if note not in self.threshold_notes:
                self.threshold_notes.add(note)
                say(note)

        try:
            found = detector.detect_in_source(progress.watch(source), wanted)
        except TooShortError as error:
            if not self.only_events:
                raise
            warn(f"{error} It is written as background.")
            write_events(arguments.out, source, None)
            return None
        if self.only_events:
            write_events(arguments.out, source, found)
        else:
            shown = shown_source(opened, wanted, self.marked.of(opened, source))
            model_name = detector.name or str(arguments.model)
            self.index_rows.append(
                write_detections(destination, shown, found, model_name=model_name, model_note=self.model_note)
            )
        return found

    def _models_for(self, file: Path) -> list["TrainedModel"]:
        """Returns all models, or with --held_out those that were tested on this file."""
        models = self.models
        if self.arguments.held_out:
            models = [model for model in models if _is_among(file, model.provenance.tested_on)]
        was_trained_on = any(_is_among(file, model.provenance.trained_on) for model in models)
        if self.arguments.held_out and (was_trained_on or not models):
            raise UserError(f"{file}: no fold of this run held the whole recording out. Leave out --held_out.")
        if was_trained_on:
            remedy = " For a fair score use --held_out." if self.arguments.model.is_dir() else ""
            warn(f"The model was trained on recordings of these names.{remedy}")
        return models

    def _detector(self, models: list["TrainedModel"]) -> "Detector":
        from eegjax.detection.detector import Detector

        detector = Detector(models)
        for setting in _SETTINGS:
            if getattr(self.arguments, setting) is not None:
                setattr(detector, setting, getattr(self.arguments, setting))
        return detector


def _write_index(out: Path, rows: Sequence["IndexRow"], notes: Sequence[str]) -> None:
    from eegjax.reporting.review import write_index

    if len(rows) == 1:
        say(f"Review: {out / rows[0].page}")
    # An index.html that `detect` did not write belongs to the user, and is left alone.
    may_write = (out / ".index.json").exists() or not (out / "index.html").exists()
    if rows and may_write:
        index = write_index(out, rows, notes)
        if len(rows) > 1:
            say(f"Review: {index}")


def _wants_only_events(out: Path, files: Sequence[Path]) -> bool:
    """Returns whether --out names one events file, as SzCORE's interface for detectors requires."""
    if out.suffix.lower() != ".tsv" or out.is_dir():
        return False
    if len(files) > 1:
        raise UserError(f"--out names one file, and there are {len(files)} recordings. Name a folder.")
    if (labels := events_file(files[0])) and labels.resolve() == out.resolve():
        raise UserError(f"{out} holds the recording's labels. Choose another --out.")
    return True


def _describe_events(found: "Detections | None") -> str:
    events = found.events if found else ()
    if not 0 < len(events) <= _MAX_EVENTS_SHOWN:
        return f"{len(events)} detected"
    spans = ", ".join(f"{event.onset:.0f}–{event.offset:.0f} s" for event in events)
    return f"{len(events)} detected ({spans})"


def _is_among(file: Path, records: Sequence[str]) -> bool:
    """Returns whether a file is one of the named records. A name may begin with its source and "::"."""
    path = "/" + without_suffix(file.absolute()).as_posix()
    return any(path.endswith(f"/{record.rpartition('::')[2]}") for record in records)


def _find_files(paths: Sequence[Path]) -> dict[Path, Path]:
    """Returns each recording's file, with the name of its results. Files in subfolders keep those in the name."""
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
