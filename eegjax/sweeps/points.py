"""The points of a sweep, and the file sweep.json that lists them."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from eegjax.config.comparison import differing_keys, flatten
from eegjax.config.loading import config_module
from eegjax.config.overrides import apply_overrides
from eegjax.config.validation import editable, resolve
from eegjax.errors import UserError, short_list, warn
from eegjax.files import write_json
from eegjax.progress import Progress
from eegjax.run_folder import SWEEP_FORMAT, SWEEP_VERSION, RunFolder, point_folders, selects
from eegjax.runs.config_loading import load_config, with_stored_defaults

AUDIT = "audit"
Grid = Mapping[str, Sequence[Any]]
_MAX_POINTS = 10_000
_SAME_FOR_SELECTING = (
    *("split.", "labels.", "eval.metric", "eval.level", "eval.noise", "eval.snr_db"),
    *("data.path", "data.sources", "data.subjects", "data.classes", "data.shuffle_labels"),
)


class Point(NamedTuple):
    """One run of a sweep."""

    name: str
    folder: str  # "" for a run that is not part of a sweep
    config: ConfigDict
    loaded_from: tuple[str, Mapping[str, Any]] | None = None  # the arguments with which `load_config` gives `config`


def make_point(name: str, folder: str, config: str | ConfigDict, overrides: Mapping[str, Any]) -> Point:
    """Returns a point with the config, given by name or as an object, after applying `overrides`."""
    if isinstance(config, str):
        return Point(name, folder, load_config(config, overrides), (config, dict(overrides)))
    own = editable(config)
    apply_overrides(own, overrides)
    return Point(name, folder, own)


def sweep_points(
    config: str | ConfigDict,
    overrides: Mapping[str, Any],
    sweep: str | None,
    grid: Grid,
    progress: Progress,
    *,
    select: bool = False,
) -> list[Point]:
    """Returns the points of the config's named `sweep`, if one is given, crossed with `grid`.

    Each config is checked. With `select`, each has validation groups, on which its folds can pick among the points.
    """
    from eegjax.runs.config_components import load_components

    settings = []
    for named_grid in _named_grids(config, overrides, sweep, has_grid=bool(grid), progress=progress):
        axes = {**named_grid, **grid}
        combinations = itertools.islice(itertools.product(*axes.values()), _MAX_POINTS + 1)
        settings += [dict(zip(axes, values)) for values in combinations]
    if len(settings) > _MAX_POINTS:
        raise UserError(f"The grid has more than {_MAX_POINTS:,} points. Make it smaller.")
    if both := sorted(set(grid) & set(overrides)):
        warn(f"{short_list(both)} is given both as one value and in the grid. The grid's values are used.")
    if select:
        overrides = {
            **overrides,
            **_keys_for_selecting(make_point("", "", config, {**overrides, **settings[0]}).config, settings),
        }

    points: dict[str, Point] = {}
    for setting in settings:
        varying = [key for key in setting if any(other.get(key) != setting[key] for other in settings)] or list(setting)
        texts = {key: _text_of(setting[key], among=(other.get(key) for other in settings)) for key in varying}
        name = ", ".join(f"{key}={text}" for key, text in texts.items())
        short_name = "_".join(f"{key.rpartition('.')[2]}={text}" for key, text in texts.items())
        safe_name = re.sub(r"[^\w.=-]+", "_", short_name)
        point = make_point(name, f"{len(points):03d}-{safe_name[:80]}", config, {**overrides, **setting})
        load_components(resolve(point.config))
        points.setdefault(name, point)
    return list(points.values())


def _keys_for_selecting(config: ConfigDict, settings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Checks that the points can be compared fold by fold, and returns the keys that give them validation groups."""
    varying = {key for each in settings for key in each if any(other.get(key) != each[key] for other in settings)}
    if fixed := sorted(key for key in varying if key.startswith(_SAME_FOR_SELECTING)):
        raise UserError(
            f"--select needs the same folds and the same score at every point, but {short_list(fixed)} varies."
        )
    if varying <= {"seed"}:
        raise UserError("--select needs two or more points to pick from, apart from their seeds.")
    if config.split.score_on == "validation":
        raise UserError("--select picks on validation data and scores on test data. Leave split.score_on unset.")
    has_validation = config.split.validation_share or config.split.scheme == "predefined"
    return {} if has_validation else {"split.validation_share": 0.2}


def _text_of(value: Any, among: Iterable[Any]) -> str:
    """Returns a value as it stands in a point's name, which must be the same in every process.

    An object's address is left out. Objects that then read alike, such as two lambdas, are numbered.
    """
    text = _without_addresses(str(value))
    if text == str(value):
        return text
    alike = list(dict.fromkeys(str(other) for other in among if _without_addresses(str(other)) == text))
    number = alike.index(str(value)) + 1
    return text if number == 1 else f"{text} #{number}"


def _without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def _named_grids(
    config: str | ConfigDict, overrides: Mapping[str, Any], sweep: str | None, *, has_grid: bool, progress: Progress
) -> Sequence[Grid]:
    """Returns the grids that make up a named sweep. Without a name, it returns one empty grid."""
    from eegjax.sweeps.audit import audit_grids

    named = getattr(config_module(config)[0], "SWEEPS", {}) if isinstance(config, str) else {}
    if sweep not in (None, AUDIT, *named) or not (sweep or has_grid):
        problem = f"There is no sweep '{sweep}'." if sweep else "There is nothing to sweep."
        raise UserError(
            f"{problem} Give --grid KEY=A,B or --seeds, or --sweep with one of {', '.join([*named, AUDIT])}."
        )
    if sweep == AUDIT:
        return audit_grids(make_point("", "", config, overrides).config, progress)
    grids = named.get(sweep, {})
    grids = [grids] if isinstance(grids, Mapping) else grids
    # An override narrows a named sweep to one value of its key.
    return [{key: values for key, values in grid.items() if key not in overrides} for grid in grids]


def register_points(workdir: Path, points: Sequence[Point], *, select: bool = False) -> dict[str, Point]:
    """Writes a new sweep's sweep.json. If the folder has a sweep already, checks that it is this one.

    Returns:
        Each point under its name, with the name and the folder that sweep.json has for it.
    """

    def write(folders: Mapping[str, str]) -> None:
        listed = [{"name": name, "folder": folder} for name, folder in folders.items()]
        content = {"format": SWEEP_FORMAT, "version": SWEEP_VERSION, "points": listed, "select": select}
        write_json(workdir / "sweep.json", content)

    if not (workdir / "sweep.json").exists():
        write({point.name: point.folder for point in points})
    stored = point_folders(workdir)
    # Sweeps of earlier releases have the addresses of functions in their names.
    there, here = (
        [re.sub(r" #\d+", "", _without_addresses(name)) for name in names]
        for names in (stored, (point.name for point in points))
    )
    if there != here:
        changed = sorted({*there} ^ {*here}) or ["their order"]
        raise UserError(f"{workdir} holds a sweep that differs in {short_list(changed, 4)}. Choose another --workdir.")
    for point, path in zip(points, stored.values()):
        if (path / "config.json").exists():
            folder = RunFolder(path)
            config = resolve(with_stored_defaults(point.config, folder))
            if keys := differing_keys(flatten(folder.metadata()["config"]), flatten(config)):
                raise UserError(
                    f"{workdir} holds a sweep that differs in {short_list(keys)}. Choose another --workdir."
                )
    if select and not selects(workdir):
        write({name: path.name for name, path in stored.items()})
    return {
        point.name: point._replace(name=name, folder=path.name) for point, (name, path) in zip(points, stored.items())
    }
