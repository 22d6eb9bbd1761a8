"""The folder that a run writes, and that reports and detectors read. docs/formats.md has the layout."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegjax.compat.defaults import upgrade_metadata
from eegjax.errors import UserError
from eegjax.files import check_version, write_json

FORMAT = "eegjax-run"
VERSION = 4
SWEEP_FORMAT = "eegjax-sweep"
SWEEP_VERSION = 1
REPRODUCTION_MARKER = "reproduction.json"


@dataclasses.dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def version_of(cls, path: Path | None) -> int:
        """Returns the format version of the run in `path`, or today's version if no run has begun there."""
        return cls(path).metadata()["version"] if path and (path / "config.json").is_file() else VERSION

    @property
    def table_path(self) -> Path:
        return self.path / "windows.npz"

    @property
    def probe_path(self) -> Path:
        return self.path / "probe.npz"

    def model_path(self, fold: str) -> Path:
        return self.path / "models" / f"{fold}.npz"

    def state_path(self, fold: str) -> Path:
        """Returns the file that a learner of the user's own has in place of a model."""
        return self.path / "states" / f"{fold}.npz"

    def result_path(self, fold: str) -> Path:
        return self.path / "folds" / f"{fold}.npz"

    def metadata(self) -> dict[str, Any]:
        """Returns the content of config.json: the config, and the data, code and versions that the run used."""
        if_missing = f"{self.path} is not a run folder: it has no config.json."
        return upgrade_metadata(read_stored(self.path / "config.json", FORMAT, if_missing))

    def metrics(self) -> dict[str, Any]:
        """Returns the content of metrics.json, which only a finished run has."""
        self.metadata()
        return read_stored(self.path / "metrics.json", FORMAT, f"{self.path} is unfinished. Run its command again.")

    def write(self, name: str, content: Mapping[str, Any]) -> None:
        write_json(self.path / name, {"format": FORMAT, "version": VERSION, **content})


def point_folders(workdir: Path) -> dict[str, Path]:
    """Returns the run folders of a sweep, by the names of its points."""
    stored = read_stored(workdir / "sweep.json", SWEEP_FORMAT, f"{workdir} is not a sweep folder.", SWEEP_VERSION)
    return {point["name"]: workdir / point["folder"] for point in stored["points"]}


def selects(workdir: Path) -> bool:
    """Returns whether each fold of a sweep picks one of its points."""
    stored = read_stored(workdir / "sweep.json", SWEEP_FORMAT, f"{workdir} is not a sweep folder.", SWEEP_VERSION)
    return stored.get("select", False)


def read_stored(path: Path, format_name: str, if_missing: str, newest: int = VERSION) -> dict[str, Any]:
    """Reads one of eegjax's JSON files, and checks its format and version."""
    if not path.is_file():
        raise UserError(if_missing)
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise UserError(f"{path} is damaged ({error}).") from error
    if not isinstance(content, dict) or content.get("format") != format_name:
        raise UserError(f"{path} was not written by eegjax.")
    check_version(path, content.get("version"), newest)
    return content
