"""eegjax detect"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from eegjax.cli.console import FAILED, MISTAKE, complain, say, terminal
from eegjax.cli.devices import set_up_jax
from eegjax.data.edf_folder import edf_files
from eegjax.errors import UserError, counted, warn


def main(arguments: argparse.Namespace) -> int:
    set_up_jax()
    from eegjax.detection.detector import DISCLAIMER, Detector
    from eegjax.detection.fitting_input import open_for, warn_if_unusual
    from eegjax.detection.loading import choose_models, load_models
    from eegjax.detection.outputs import check_destination, write_detections

    models = load_models(arguments.model)
    usual = [] if arguments.held_out else choose_models(models, arguments.subject)
    files = _recordings(arguments.recordings)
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
                check_destination(arguments.out / name)
                source = open_for(chosen[0], file, arguments.channel, arguments.fs)
                warn_if_unusual(chosen[0], source)
                found = write_detections(detector, source, arguments.out / name)
            except (UserError, PermissionError) as error:
                failed += 1
                complain(str(error), MISTAKE)
                continue
            spans = ", ".join(f"{event.onset:.0f}–{event.offset:.0f} s" for event in found.events[:8])
            say(f"{file.name}: {len(found.events)} detected{f' ({spans})' * (0 < len(found.events) <= 8)}")
    say(f"{len(files) - failed} of {counted(len(files), 'recording')} done, in {arguments.out}")
    return 0 if not failed else MISTAKE if failed == len(files) else FAILED


def _among(file: Path, records: Sequence[str]) -> bool:
    path = "/" + file.resolve().with_suffix("").as_posix()
    return any(record == file.stem or path.endswith(f"/{record}") for record in records)


def _recordings(paths: Sequence[Path]) -> dict[Path, Path]:
    """Each file, and the name of its results. Files in a folder keep their place in it."""
    files: dict[Path, Path] = {}
    for path in paths:
        if path.is_dir() and not edf_files(path):
            raise UserError(f"{path} holds no EDF or BDF file. Name text files one by one.")
        for file in edf_files(path) if path.is_dir() else [path]:
            files[file] = (file.relative_to(path) if path.is_dir() else Path(file.name)).with_suffix("")
    owners: dict[Path, Path] = {}
    for file, name in files.items():
        if (other := owners.setdefault(name, file)) != file:
            raise UserError(
                f"{file} and {other} would write the same results. Give the folder above them, or rename one."
            )
    return files
