"""The logs that training writes: one CSV file for each fold, and optionally TensorBoard's events."""

import contextlib
import csv
import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegjax.errors import UserError
from eegjax.files import csv_text, write_text

_NOT_CURVES = ("fold", "step", "total_steps")


def require_tensorboard() -> None:
    if importlib.util.find_spec("tensorboardX") is None:
        raise UserError("TensorBoard needs tensorboardX. Install eegjax's `tensorboard` extra, or that package.")


class Log:
    """Appends each entry of one fold's log to `workdir/logs/<fold>.csv`, and to `workdir/tensorboard/<fold>`."""

    def __init__(self, workdir: Path, fold: str, *, tensorboard: bool):
        self._path = workdir / "logs" / f"{fold}.csv"
        self._events = workdir / "tensorboard" / fold if tensorboard else None
        self._columns: list[str] = []
        self._writer: Any = None

    def write(self, entry: Mapping[str, Any]) -> None:
        step = entry["step"]
        values = {name: value for name, value in entry.items() if name not in _NOT_CURVES}
        if not self._columns or not set(values) <= set(self._columns):
            self._rewrite(list(values), before=step)
        cells = [f"{values[name]:.6g}" if name in values else "" for name in self._columns[1:]]
        with self._path.open("a", encoding="utf-8") as file:
            file.write(",".join([str(step), *cells]) + "\n")
        if self._events:
            self._write_events(values, step)

    def close(self) -> None:
        if self._writer:
            self._writer.close()
        self._writer = None

    def _rewrite(self, names: list[str], before: int) -> None:
        """Writes the file anew with a column for each name. A resumed fold repeats later steps, so those are cut."""
        kept = []
        with contextlib.suppress(FileNotFoundError, ValueError), self._path.open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
            header = [name.removeprefix("'") for name in header]
            for row in rows:
                if len(row) == len(header) and int(row[0]) < before:
                    numbers = {name: float(cell) for name, cell in zip(header, row) if cell}
                    kept.append({**numbers, "step": int(row[0])})
        self._columns = list(dict.fromkeys(["step", *(name for numbers in kept for name in numbers), *names]))
        table = [[numbers.get(name, "") for name in self._columns] for numbers in kept]
        write_text(self._path, csv_text([self._columns, *table]))

    def _write_events(self, values: Mapping[str, float], step: int) -> None:
        from tensorboardX import SummaryWriter

        self._writer = self._writer or SummaryWriter(str(self._events), purge_step=step, flush_secs=5)
        for name, value in values.items():
            self._writer.add_scalar(name.replace("validation_", "validation/", 1), value, step)
