"""Measures the time and memory of preparing, band power and detecting, on hours of SIMULATED 23-channel EDF.

python -m benchmarks.long_recordings        (needs 7 GB of temporary disk)
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import eegjax
from benchmarks.measure import median_and_range, process_usage
from eegjax.data.datasets import simulator
from eegjax.data.formats.edf_header import read_header
from eegjax.reporting.table import Table

_ROUNDS = 5


def main() -> None:
    rows = []

    def measure(job: str, hours: float, *words: object) -> float:
        seconds, gigabytes = process_usage(*words)
        rows.append([job, f"{hours:g}", f"{seconds:.1f}", f"{hours * 3600 / seconds:,.0f}", f"{gigabytes:.2f}"])
        shutil.rmtree(folder / "found", ignore_errors=True)
        return seconds

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        raw = folder / "raw"
        process_usage("-m", "eegjax", "prepare", "simulated", "chbmit", "--subjects=1", f"--out={raw}")
        for cases in (1, 10):
            _link_cases(raw, cases)
            store = folder / f"{cases}.h5"
            measure("prepare", 4 * cases, "-m", "eegjax", "prepare", "chbmit", raw, f"--out={store}")
            measure("band power", 4 * cases, "-m", "benchmarks.long_recordings", store)
        flags = ("--look_ahead", "--eeg=none", f"--out={folder / 'found'}")
        detect = ("-m", "eegjax", "detect", "pretrained", folder / "long.edf", *flags)
        for hours in (2.4, 24):
            repeat_edf(raw / "chb01/chb01_01.edf", folder / "long.edf", hours)
            measure("detect with pretrained", hours, *detect)

        # The two commands take turns, so that a slow spell of the machine falls on both.
        repeat_edf(raw / "chb01/chb01_01.edf", folder / "long.edf", 12)
        store = folder / "long.h5"
        prepare = ("-m", "eegjax", "prepare", "edf", folder / "long.edf", "--seizure_free", f"--out={store}")
        ratios = []
        for _ in range(_ROUNDS):
            ratios.append(measure("detect with pretrained", 12, *detect) / measure("prepare that file", 12, *prepare))
            store.unlink()
    print(f"On the same 12 hours, detect takes {median_and_range(ratios)} times as long as prepare.\n")
    title = f"Whole processes, start-up included, on {simulator.simulated_chbmit().title}"
    print(Table(title, ["job", "hours", "seconds", "× real time", "peak GB"], rows).markdown())


def band_power_of_store(path: str) -> None:
    """Computes the features of all windows of 10 s, in the way that a run does."""
    from eegjax.components import Component
    from eegjax.learners.pipeline import Pipeline
    from eegjax.models import MLP
    from eegjax.preprocessing import band_power
    from eegjax.runs.baseline_tests import window_features
    from eegjax.tasks.labeling import seizure_labeler
    from eegjax.tasks.sampling import make_task
    from eegjax.tasks.windows import WindowSizes

    task = make_task(eegjax.open_store(path), WindowSizes(2560, 2560, 2560, 2560), seizure_labeler())
    pipeline = Pipeline(
        fs=256.0,
        length=2560,
        channels=len(task.dataset.channels),
        num_classes=2,
        module=Component.of(MLP),
        function=Component.of(band_power),
    )
    if not np.isfinite(window_features(task, pipeline, task.windows)).all():
        raise RuntimeError("Band power was not finite.")


def _link_cases(raw: Path, cases: int) -> None:
    """Adds cases that link to the first one's files, which takes less time than simulating them."""
    for case in (f"chb{number:02d}" for number in range(2, cases + 1)):
        (raw / case).mkdir()
        for file in (raw / "chb01").iterdir():
            copy = raw / case / file.name.replace("chb01", case)
            if file.suffix == ".edf":
                copy.hardlink_to(file)
            else:
                copy.write_text(file.read_text().replace("chb01", case))


def repeat_edf(source: Path, path: Path, hours: float) -> None:
    """Writes an EDF file that repeats `source` for the given hours."""
    header = read_header(source)
    records = round(hours * 3600 / header.record_seconds)
    data = source.read_bytes()[len(header.raw) :]
    with path.open("wb") as file:
        file.write(header.for_records(records))
        for done in range(0, records, header.records):
            file.write(data[: (records - done) * header.record_bytes])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        band_power_of_store(sys.argv[1])
    else:
        main()
