"""The `eegjax detect` command."""

import argparse
import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eegjax.cli.console import FAILED, MISTAKE, complain, say, terminal
from eegjax.data.datasets.listing import binary_recordings, find_recordings
from eegjax.data.datasets.marked_seizures import MarkedSeizures
from eegjax.data.formats.signal_files import OpenedFile, without_suffix
from eegjax.data.readers import events_file
from eegjax.data.recording import Source
from eegjax.errors import DataWarning, UserError, count_of, warn
from eegjax.launch.devices import set_up_jax
from eegjax.progress import Progress
from eegjax.reporting.review_index import Index, IndexRow
from eegjax.reporting.review_signal import EegChoice

if TYPE_CHECKING:
    from eegjax.detection.detections import Detections
    from eegjax.detection.detector import Detector
    from eegjax.detection.trained_model import TrainedModel

_SETTINGS = ("threshold", "false_alarms_per_day", "hop", "smoothing", "hysteresis", "least_duration", "merge")
_MAX_EVENTS_SHOWN = 8
_MIN_VALUES_IN_SCAN = 2**19
_SECONDS_BETWEEN_INDEXES = 5
_OTHER_FORMATS = (".csv", ".txt", ".json", ".xlsx", ".html", ".png", ".pdf", ".edf", ".fif", ".npz", ".mat", ".h5")
_NOT_DONE = "Not done. The command is still running, or was stopped."


def main(arguments: argparse.Namespace) -> int:
    set_up_jax()
    from eegjax.data.datasets.catalog import is_store
    from eegjax.detection.detector import DISCLAIMER

    models = _load_models(arguments)
    for path in arguments.recordings:
        if path.is_file() and is_store(path):
            raise UserError(
                f"{path} is a store, and `detect` reads raw files. To score a model on it, use `eegjax evaluate`."
            )
    with _noting_warnings() as left_out:
        files = _find_files(arguments.recordings)
    only_events = _wants_only_events(arguments, list(files))
    index = None if only_events else Index(arguments.out, [*left_out, DISCLAIMER])
    job = _Job(arguments, models, MarkedSeizures(arguments.recordings), index)
    say(DISCLAIMER)

    num_failed = job.run(files)
    say(f"{len(files) - num_failed} of {count_of(len(files), 'recording')} done, in {arguments.out}")
    if job.eeg_bytes:
        less = "events keeps only the minutes around events, and --eeg=" if arguments.eeg != "events" else ""
        say(f"The EEG for review takes {max(job.eeg_bytes / 1e6, 0.1):,.1f} MB. --eeg={less}none leaves it out.")
    if index and job.pages:
        say(f"Review: {job.pages[0] if len(files) == 1 else index.path}")
    if num_failed == len(files):
        return MISTAKE
    return FAILED if num_failed else 0


def _load_models(arguments: argparse.Namespace) -> list["TrainedModel"]:
    from eegjax.detection.descriptions import is_forecaster
    from eegjax.detection.loading import choose_models, load_models

    if arguments.threshold is not None and arguments.false_alarms_per_day is not None:
        raise UserError("--threshold and --false_alarms_per_day both set the threshold. Give only one.")
    if arguments.held_out and arguments.subject is not None:
        raise UserError("--held_out chooses the models by each recording, so --subject cannot. Give only one.")
    models = load_models(arguments.model)
    if arguments.look_ahead and not models[0].network.context:
        raise UserError(f"{arguments.model} has no context network, so it cannot use --look_ahead. `pretrained` can.")
    if is_forecaster(models[0].network):
        raise UserError(
            f"{arguments.model} is a forecaster. Its alarms say that a seizure may come, and `detect` would write them "
            "as seizures. Give a detector, or get the forecasts in Python from eegjax.load_detector(...).detect(...)."
        )
    return models if arguments.held_out else choose_models(models, arguments.subject)


@contextlib.contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Gives a list that collects the text of each `DataWarning`. They are still shown as usual."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if category is DataWarning and str(message) not in noted:
            noted.append(str(message))
        show(message, category, *where, **options)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted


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
    index: Index | None  # None if --out names one events file
    pages: list[Path] = dataclasses.field(default_factory=list)
    eeg_bytes: int = 0
    said: set[str] = dataclasses.field(default_factory=set)

    def run(self, files: Mapping[Path, Path]) -> int:
        """Detects in all files, and returns how many failed. The index is true at whatever point this is stopped."""
        for file, name in files.items():
            self._note_problem(file, name, _NOT_DONE)
        num_failed = 0
        index_due = 0.0
        try:
            with terminal() as progress:
                for done, (file, name) in enumerate(files.items()):
                    if self.index and time.monotonic() >= index_due:
                        self.index.write()
                        index_due = time.monotonic() + _SECONDS_BETWEEN_INDEXES
                    num_failed += not self._try(file, name, _ProgressOfFile(progress, done, len(files)))
        finally:
            if self.index:
                self.index.write()
        return num_failed

    def _try(self, file: Path, name: Path, progress: _ProgressOfFile) -> bool:
        """Detects in one file, reports what came of it, and returns whether it succeeded."""
        with _noting_warnings() as notices:
            try:
                found = self._detect(file, name, progress, notices)
            except (UserError, PermissionError) as error:
                complain(str(error), MISTAKE)
                self._note_problem(file, name, f"Failed: {error}", notices)
                return False
        say(f"{file.name}: {_describe_events(found)}")
        return True

    def _detect(self, file: Path, name: Path, progress: _ProgressOfFile, notices: list[str]) -> "Detections | None":
        from eegjax.detection.channel_choice import source_for
        from eegjax.detection.descriptions import training_data
        from eegjax.detection.detections import TooShortError
        from eegjax.detection.outputs import Destination, check_events_file, review_of, write_detections, write_events

        arguments = self.arguments
        models = self._models_for(file)
        detector = self._detector(models)
        model = detector.name or str(arguments.model)
        form = ", with look-ahead," if detector.look_ahead else ""
        model_note = f"The model {model}{form} was trained on {training_data(models)}."
        self._say_once(model_note)
        destination = Destination(file, arguments.out, name)
        if self.index:
            destination.check()
        else:
            check_events_file(arguments.out)
        opened = OpenedFile(file, arguments.fs)
        source, wanted = source_for(models[0].network, opened, arguments.channel)
        if arguments.false_alarms_per_day is not None:
            self._say_once(detector.describe_threshold(len(wanted)))

        try:
            found = detector.detect_in_source(progress.watch(source), wanted)
        except TooShortError as error:
            if self.index:
                raise
            warn(f"{error} It is written as background.")
            write_events(arguments.out, source, None)
            return None
        if not self.index:
            write_events(arguments.out, source, found)
            return found

        page = destination.file("review.html")
        marked = self.marked.of(opened, source)
        links = self.index.links(page)
        review = review_of(
            destination, opened, found, marked=marked, model_note=model_note, notices=notices, links=links
        )
        eeg = EegChoice(arguments.eeg or "all", arguments.eeg_fs)
        self.eeg_bytes += write_detections(destination, review, found, model=model, eeg=eeg)
        self.pages.append(page)
        self.index.add(
            IndexRow(
                name=name.as_posix(),
                page=page.relative_to(arguments.out).as_posix(),
                hours=source.duration / 3600,
                events=len(found.events),
                highest=float(found.smoothed[found.allowed].max(initial=0)),
                marked=len(marked),
                model=model,
                model_note=model_note,
                threshold=found.threshold,
                warnings=notices,
                stamp=review.stamp,
            )
        )
        return found

    def _note_problem(self, file: Path, name: Path, problem: str, notices: Sequence[str] = ()) -> None:
        if self.index:
            self.index.add_problem(name.as_posix(), file, problem, notices)

    def _say_once(self, note: str) -> None:
        if note not in self.said:
            self.said.add(note)
            say(note)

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
        detector.look_ahead = self.arguments.look_ahead
        for setting in _SETTINGS:
            if getattr(self.arguments, setting) is not None:
                setattr(detector, setting, getattr(self.arguments, setting))
        return detector


def _wants_only_events(arguments: argparse.Namespace, files: Sequence[Path]) -> bool:
    """Returns whether --out names one events file, as SzCORE's interface for detectors requires."""
    out = arguments.out
    if out.suffix.lower() in _OTHER_FORMATS and not out.is_dir():
        raise UserError(f"--out ends in {out.suffix}, but `detect` writes a folder, or one events file ending in .tsv.")
    only_events = out.suffix.lower() == ".tsv" and not out.is_dir()
    if only_events and (arguments.eeg or arguments.eeg_fs):
        warn("--eeg and --eeg_fs have no effect, because --out names one file and no review page is written.")
    elif arguments.eeg == "none" and arguments.eeg_fs:
        warn("--eeg_fs has no effect with --eeg=none.")
    if not only_events:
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
        found, notes, _ = find_recordings(path)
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
