"""Times whole runs from a cold cache, and splits the time into the training steps and everything else.

python -m benchmarks.whole_run CHBMIT_FOLDER [--config=best] [--against=COMMIT] [--config.KEY=VALUE]

The time outside the steps is taken as that of the same command with only ten steps for each fold.
`--against` also times an earlier commit, and needs a git checkout. The `ullah_p1dcnn` config takes Bonn as its data.
"""

import argparse
import contextlib
import io
import json
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.measure import Usage, process_usage
from eegjax.reporting.table import Table

_CHECKOUT = Path(__file__).parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path)
    parser.add_argument("--config", default="best")
    parser.add_argument("--against", metavar="COMMIT")
    arguments, other_flags = parser.parse_known_args()
    flags = [f"--config={arguments.config}", f"--config.data.path={arguments.data.absolute()}", *other_flags]

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        versions = {"this checkout": _CHECKOUT}
        if arguments.against:
            versions[arguments.against] = _extract(arguments.against, Path(folder))
        for label, code in versions.items():
            usage, metrics = _cold_run(code, flags)
            overhead, _ = _cold_run(code, [*flags, "--config.train.steps=10"])
            score = metrics["headline"]["mean"]
            rows.append(
                [label, f"{usage.seconds:.0f}", f"{overhead.seconds:.1f}", f"{usage.gigabytes:.1f}", f"{score:.1f}"]
            )
    header = ["code", "whole run, s", "with 10 steps a fold, s", "peak GB", metrics["headline"]["metric"]]
    print(Table(f"{arguments.config} on {metrics['data']}", header, rows).markdown())


def _cold_run(code: Path, flags: Sequence[str]) -> tuple[Usage, dict[str, Any]]:
    """Runs the eegjax in the folder `code` with an empty cache, and returns its usage and its metrics."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(code):
        os.environ["EEGJAX_CACHE"] = str(Path(folder, "cache"))
        usage = process_usage("-m", "eegjax", "run", *flags, f"--workdir={Path(folder, 'run')}")
        return usage, json.loads(Path(folder, "run/metrics.json").read_text())


def _extract(commit: str, folder: Path) -> Path:
    words = ["git", "archive", commit, "eegjax", "experiments"]
    archive = subprocess.run(words, cwd=_CHECKOUT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    # Installing the package moves the configs to this place too.
    (folder / "experiments").rename(folder / "eegjax/experiments")
    return folder


if __name__ == "__main__":
    main()
