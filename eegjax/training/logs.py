"""The logs that a run writes while it trains: one CSV file for each fold, and optionally TensorBoard's events."""

import contextlib
import csv
import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from eegjax.errors import UserError
from eegjax.files import csv_text, write_text
from eegjax.training.folds import Callback, Validation

_NOT_CURVES = ("fold", "step", "total_steps")


@contextlib.contextmanager
def open_logs(
    workdir: Path, loss_names: Sequence[str], validation: Validation | None, *, tensorboard: bool
) -> Iterator[list[Callback]]:
    """Opens a run's logs, and yields the callbacks that write to them."""
    score_names = [f"validation_{name}" for name in validation.scores] if validation else []
    csv_log = CsvLog(workdir / "logs", [*loss_names, *score_names])
    with contextlib.closing(TensorBoardLog(workdir / "tensorboard")) as tensorboard_log:
        yield [csv_log, tensorboard_log] if tensorboard else [csv_log]


def require_tensorboard() -> None:
    if importlib.util.find_spec("tensorboardX") is None:
        raise UserError("train.tensorboard needs tensorboardX. Install eegjax's `tensorboard` extra, or that package.")


class CsvLog:
    """A callback that appends each entry to its fold's CSV file."""

    def __init__(self, folder: Path, columns: Sequence[str]):
        self._folder, self._columns = folder, ["step", "learning_rate", *columns]
        self._begun: set[str] = set()

    def __call__(self, entry: Mapping[str, Any]) -> None:
        path = self._folder / f"{entry['fold']}.csv"
        if entry["fold"] not in self._begun:
            self._begun.add(entry["fold"])
            write_text(path, csv_text([self._columns, *self._rows_before(path, entry["step"])]))
        values = [f"{entry[name]:.6g}" if name in entry else "" for name in self._columns[1:]]
        with path.open("a", encoding="utf-8") as file:
            file.write(",".join([str(entry["step"]), *values]) + "\n")

    def _rows_before(self, path: Path, step: int) -> list[list[Any]]:
        """Returns the logged rows before `step`. A resumed run repeats the later steps, and logs them again."""
        kept = []
        with contextlib.suppress(FileNotFoundError, ValueError), path.open(encoding="utf-8", newline="") as file:
            for row in list(csv.reader(file))[1:]:
                if len(row) == len(self._columns) and int(row[0]) < step:
                    kept.append([int(row[0]), *(float(cell) if cell else "" for cell in row[1:])])
        return kept


class TensorBoardLog:
    """A callback that writes each entry as TensorBoard scalars."""

    def __init__(self, folder: Path):
        self._folder = folder
        self._writers: dict[str, Any] = {}

    def __call__(self, entry: Mapping[str, Any]) -> None:
        from tensorboardX import SummaryWriter

        fold, step = entry["fold"], entry["step"]
        if fold not in self._writers:
            self._writers[fold] = SummaryWriter(str(self._folder / fold), purge_step=step, flush_secs=5)
        for name, value in entry.items():
            if name not in _NOT_CURVES:
                self._writers[fold].add_scalar(name.replace("validation_", "validation/", 1), value, step)
        if step == entry["total_steps"]:
            self._writers.pop(fold).close()

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()
