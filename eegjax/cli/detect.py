"""eegjax detect"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from eegjax.cli.console import FAILED, MISTAKE, complain, say, terminal
from eegjax.cli.devices import set_up_jax
from eegjax.data.datasets.walking import binary_recordings, find_recordings
from eegjax.data.formats.opening import without_suffix
from eegjax.data.readers import events_file
from eegjax.errors import UserError, counted, warn


def main(arguments: argparse.Namespace) -> int:
    set_up_jax()
    from eegjax.detection.detector import DISCLAIMER, Detector
    from eegjax.detection.fitting_input import open_for, warn_if_unusual
    from eegjax.detection.loading import choose_models, load_models
    from eegjax.detection.outputs import check_destination, events_paths, write_detections, write_events_alone

    models = load_models(arguments.model)
    usual = [] if arguments.held_out else choose_models(models, arguments.subject)
    files = _recordings(arguments.recordings)
    alone = arguments.out.suffix.lower() == ".tsv" and not arguments.out.is_dir()
    if alone and len(files) > 1:
        raise UserError(f"--out names one file, and there are {len(files)} recordings. Name a folder.")
    if alone and (marks := events_file(next(iter(files)))) and marks.resolve() == arguments.out.resolve():
        raise UserError(f"{arguments.out} holds the recording's labels. Choose another --out.")
    say(f"{DISCLAIMER}\nThe model was trained on {models[0].data}.")
    failed = 0
    with terminal() as progress:
        for done, (file, name) in enumerate(files.items()):
            progress.update("Detecting", done, len(files))
            try:
                chosen = usual or [model for model in models if _among(file, model.tested_on)]
                if not chosen or (arguments.held_out and any(_among(file, model.trained_on) for model in chosen)):
                    raise UserError(f"{file}: no fold of this run held the whole recording out. Leave out --held_out.")
                if any(_among(file, model.trained_on) for model in chosen):
                    warn("The model was trained on recordings of these names. For a fair score use --held_out.")
                detector = Detector(chosen)
                for setting in ("threshold", "hop", "smoothing"):
                    if getattr(arguments, setting) is not None:
                        setattr(detector, setting, getattr(arguments, setting))
                tables = events_paths(file, arguments.out, name)
                if not alone:
                    check_destination(arguments.out / name, tables)
                source = open_for(chosen[0], file, arguments.channel, arguments.fs)
                warn_if_unusual(chosen[0], source)
                if alone:
                    events = write_events_alone(detector, source, arguments.out)
                else:
                    events = write_detections(detector, source, arguments.out / name, tables).events
            except (UserError, PermissionError) as error:
                failed += 1
                complain(str(error), MISTAKE)
                continue
            spans = ", ".join(f"{event.onset:.0f}–{event.offset:.0f} s" for event in events)
            say(f"{file.name}: {len(events)} detected" + (f" ({spans})" if 0 < len(events) <= 8 else ""))
    say(f"{len(files) - failed} of {counted(len(files), 'recording')} done, in {arguments.out}")
    return 0 if not failed else MISTAKE if failed == len(files) else FAILED


def _among(file: Path, records: Sequence[str]) -> bool:
    path = "/" + without_suffix(file.absolute()).as_posix()
    return any(path.endswith(f"/{record}") for record in records)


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
